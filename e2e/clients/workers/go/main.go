// The conformance worker of the Go library. ../README.md has the lines that it speaks.
package main

import (
	"bufio"
	"log"
	"os"
	"runtime"
	"time"

	"zklock.dev/clients/go/zklock"
	"zklock.dev/e2e/worker/lines"
)

func main() {
	client := zklock.New("")
	var running *call
	lines.Say("ready")
	for input := bufio.NewScanner(os.Stdin); input.Scan(); {
		verb, fields, err := lines.Parse(input.Text())
		if err != nil {
			log.Fatal(err)
		}
		switch verb {
		case "hold", "lead":
			running = startCall(client, verb, fields)
		case "return":
			running.finish <- nil
		case "throw":
			running.finish <- errThrown
		case "nest":
			running.nest <- struct{}{}
		case "cancel":
			running.cancel()
		case "cycle":
			cycle(client, fields)
		case "measure":
			var memory runtime.MemStats
			runtime.GC()
			runtime.ReadMemStats(&memory)
			lines.Say("measured", "heap", memory.HeapAlloc, "threads", runtime.NumGoroutine())
		case "clock":
			lines.Say("clock", "wall", time.Now().Unix())
		default:
			log.Fatalf("there is no verb %q", verb)
		}
	}
}
