package main

import (
	"context"
	"errors"
	"log"
	"strconv"
	"sync/atomic"
	"time"

	"zklock.dev/clients/go/zklock"
	"zklock.dev/e2e/worker/lines"
)

var errThrown = errors.New("the work threw")

// call is a running hold or lead.
type call struct {
	cancel context.CancelFunc
	// finish takes what the work is to return.
	finish chan error
	nest   chan struct{}
	// manner is the value of "work".
	manner  string
	client  *zklock.Client
	options zklock.HoldOptions
}

func startCall(client *zklock.Client, verb string, fields []lines.Field) *call {
	ctx, cancel := context.WithCancel(context.Background())
	c := &call{cancel: cancel, finish: make(chan error, 1), nest: make(chan struct{}, 1), client: client}
	options := &c.options
	for _, field := range fields {
		switch field.Name {
		case "lock":
			options.Locks = append(options.Locks, zklock.Lock{Name: field.Value})
		case "key":
			options.Locks[len(options.Locks)-1].Key = zklock.Key(field.Value)
		case "access":
			options.Locks[len(options.Locks)-1].Access = zklock.Access(field.Value)
		case "timeout":
			options.Timeout = zklock.Timeout(time.Duration(number(field)) * time.Millisecond)
		case "grace":
			options.Grace = time.Duration(number(field)) * time.Millisecond
		case "work":
			c.manner = field.Value
		case "owner":
			options.Owner = field.Value
		default:
			log.Fatalf("there is no field %q", field.Name)
		}
	}
	go func() {
		defer cancel()
		if verb == "hold" {
			report(client.Hold(ctx, *options, c.work))
		} else {
			report(client.Lead(ctx, zklock.LeadOptions{Timeout: options.Timeout, Grace: options.Grace}, c.work))
		}
	}()
	return c
}

func (c *call) work(ctx context.Context, grant *zklock.Grant) error {
	started := lines.Now()
	lines.Say("granted", "tokens", lines.Numbers(grant.Tokens()))
	defer lines.Say("returned")
	if c.manner == "poll" {
		return poll(ctx, started)
	}
	// Stopping is done no later than ctx, so the lines come in that order.
	if finished, err := c.await(grant.Stopping()); finished {
		return err
	}
	lines.Say("stopping")
	if finished, err := c.await(ctx); finished {
		return err
	}
	lines.Say("ended", "reason", describe(context.Cause(ctx)).Reason)
	if c.manner == "ignore" {
		return <-c.finish
	}
	return ctx.Err()
}

// await obeys orders until the signal is done, or the work is told to finish.
func (c *call) await(signal context.Context) (finished bool, err error) {
	for {
		select {
		case err := <-c.finish:
			return true, err
		case <-signal.Done():
			return false, nil
		case <-c.nest:
			c.holdAgain()
		}
	}
}

func (c *call) holdAgain() {
	var tokens []int64
	err := c.client.Hold(context.Background(), c.options, func(_ context.Context, grant *zklock.Grant) error {
		tokens = grant.Tokens()
		return nil
	})
	if err != nil {
		lines.Say("nested", "kind", kind(err), "reason", describe(err).Reason)
	} else {
		lines.Say("nested", "tokens", lines.Numbers(tokens))
	}
}

// poll spins beside four other goroutines until ctx is done.
func poll(ctx context.Context, working int64) error {
	var over atomic.Bool
	for range 4 {
		go func() {
			for !over.Load() {
			}
		}()
	}
	for noted := lines.Now(); ctx.Err() == nil; noted = lines.Now() {
		working = noted
	}
	over.Store(true)
	lines.Say("ended", "reason", describe(context.Cause(ctx)).Reason, "working", working)
	return ctx.Err()
}

func report(err error) {
	if err == nil {
		lines.Say("done")
		return
	}
	lines.Say("failed", "kind", kind(err), "reason", describe(err).Reason, "detail", describe(err).Detail)
}

func kind(err error) string {
	switch {
	case errors.Is(err, zklock.ErrLost):
		return "lost"
	case errors.Is(err, zklock.ErrTimeout):
		return "timeout"
	case errors.Is(err, zklock.ErrNoSocket):
		return "nosocket"
	case errors.Is(err, zklock.ErrRefused):
		return "refused"
	case errors.Is(err, context.Canceled):
		return "cancelled"
	case err == errThrown:
		return "work"
	default:
		return "unknown"
	}
}

func describe(err error) *zklock.Error {
	described := &zklock.Error{Detail: err.Error()}
	errors.As(err, &described)
	return described
}

func number(field lines.Field) int {
	value, err := strconv.Atoi(field.Value)
	if err != nil {
		log.Fatalf("%s: %v", field.Name, err)
	}
	return value
}
