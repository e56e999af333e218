// Takes one key of a lock, works in steps while it is held, and releases it.
//
// Usage: go run hold.go LOCK KEY STEPS
package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strconv"
	"time"
)

// answer has the fields of a hold, and those of a refusal.
type answer struct {
	ID             string
	Locks          []struct{ Token string }
	ValidForMs     int64
	Reason, Detail string
}

type object = map[string]any

var transport = &http.Transport{DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
	return new(net.Dialer).DialContext(ctx, "unix", cmp.Or(os.Getenv("ZKLOCK_SOCKET"), "/run/zklock/zklock.sock"))
}}

func call(method, path string, body object, timeout time.Duration) (a answer, err error) {
	var payload bytes.Buffer
	if body != nil {
		if err = json.NewEncoder(&payload).Encode(body); err != nil {
			return a, err
		}
	}
	request, err := http.NewRequest(method, "http://localhost"+path, &payload)
	if err != nil {
		return a, err
	}
	response, err := (&http.Client{Transport: transport, Timeout: timeout}).Do(request)
	if err != nil {
		return a, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusNoContent {
		err = json.NewDecoder(response.Body).Decode(&a)
	}
	if response.StatusCode >= 300 {
		err = fmt.Errorf("%s: %s", a.Reason, a.Detail)
	}
	return a, err
}

// Your work goes here. It does nothing after the deadline, and passes the token to whatever it changes.
func work(token string, step int, deadline time.Time) error {
	time.Sleep(100 * time.Millisecond)
	if !time.Now().Before(deadline) {
		return fmt.Errorf("the promise ran out")
	}
	fmt.Println("token", token, "step", step)
	return nil
}

func run(lock, key string, steps int) error {
	request := object{"locks": []object{{"name": lock, "key": key}}, "timeout": "1m", "ttl": "15s"}
	hold, err := call("POST", "/v1/holds", request, 70*time.Second)
	if err != nil {
		return err
	}
	path := "/v1/holds/" + hold.ID
	// If this fails, the hold has ended already or will with its ttl.
	defer call("DELETE", path, nil, 2*time.Second)

	for step := 1; step <= steps; step++ {
		// A promise counts from before the request, since the answer may have been slow.
		asked := time.Now()
		promise, err := call("PUT", path, nil, 2*time.Second)
		if err != nil {
			return err
		}
		deadline := asked.Add(time.Duration(promise.ValidForMs) * time.Millisecond)
		if err := work(hold.Locks[0].Token, step, deadline); err != nil {
			return err
		}
	}
	return nil
}

func main() {
	steps, err := strconv.Atoi(os.Args[len(os.Args)-1])
	if len(os.Args) != 4 || err != nil {
		log.Fatal("usage: hold LOCK KEY STEPS")
	}
	if err := run(os.Args[1], os.Args[2], steps); err != nil {
		log.Fatal(err)
	}
}
