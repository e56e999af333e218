package zklock

import (
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"time"
	"unicode/utf8"
)

// Access is how a lock is taken. The zero value is [Write].
type Access string

const (
	// Write excludes everyone else.
	Write Access = "write"
	// Read excludes only writers. The lock's mode must be ReadWrite.
	Read Access = "read"
)

// Lock is one lock of a hold.
type Lock struct {
	// Name is a lock of the pod's namespace.
	Name string `json:"name"`
	// Key is set with [Key]. Each key, the empty one too, is a lock of its own, apart from the keyless one.
	Key    *string `json:"key,omitempty"`
	Access Access  `json:"access,omitempty"`
}

// HoldOptions says what [Client.Hold] asks for. Only Locks is required.
type HoldOptions struct {
	// Locks are granted all together, or not at all.
	Locks []Lock
	// Timeout is set with [Timeout]. It bounds the wait, not the work. Nil waits without end, and zero or less tries once.
	Timeout *time.Duration
	// Grace is how long the work may go on after a planned stop has begun. See [Grant.Stopping].
	Grace time.Duration
	// Owner makes calls through one sidecar that give the same owner share a grant, so they do not exclude each other.
	Owner string
	// Data is shown, as JSON, to the other contenders.
	Data any
}

// Hold waits for the locks, runs work, and hands them back once work has returned.
//
// It returns the work's own error, or else an [ErrLost] if the grant ended first. Cancelling ctx ends the wait, or
// cancels the work's context; the locks are kept until the work returns either way.
func (c *Client) Hold(ctx context.Context, options HoldOptions, work Work) error {
	body, err := options.body()
	if err != nil {
		return err
	}
	w := c.newWait(options.Timeout)
	w.joinsGrace = options.Owner != ""
	granted, err := w.retry(ctx, func() (*offer, error) {
		if options.Timeout != nil {
			body.Timeout = formatDuration(w.timeoutToAsk())
		}
		encoded, err := json.Marshal(body)
		if err != nil {
			return nil, invalidRequest("the request cannot be written as JSON: %v", err)
		}
		return w.awaitOffer(ctx, request{http.MethodPost, "/v1/holds", encoded})
	})
	if err != nil {
		return err
	}
	return runOn(ctx, granted, options.Grace, work, func(*Grant, error) {
		// Closing the stream would do, but only the answer to this says that a try would now succeed.
		c.handBack(http.MethodDelete, "/v1/holds/"+url.PathEscape(granted.event.ID))
	})
}

type holdBody struct {
	Locks   []Lock          `json:"locks"`
	Timeout string          `json:"timeout,omitempty"`
	Grace   string          `json:"grace,omitempty"`
	Owner   string          `json:"owner,omitempty"`
	Data    json.RawMessage `json:"data,omitempty"`
}

// body checks what the sidecar would not get to see, and returns the part of the request that every attempt shares.
func (o HoldOptions) body() (*holdBody, error) {
	if len(o.Locks) == 0 {
		return nil, invalidRequest("Locks is empty: name at least one")
	}
	if err := checkGrace(o.Grace); err != nil {
		return nil, err
	}
	// JSON would turn different invalid bytes into the same character, and so make strangers one owner.
	if !utf8.ValidString(o.Owner) {
		return nil, invalidRequest("Owner %q is not UTF-8: encode it, as hex for example", o.Owner)
	}
	for _, lock := range o.Locks {
		if lock.Key != nil && !utf8.ValidString(*lock.Key) {
			return nil, invalidRequest("Key %q is not UTF-8: encode it, as hex for example", *lock.Key)
		}
	}
	body := &holdBody{Locks: o.Locks, Owner: o.Owner}
	if o.Grace > 0 {
		body.Grace = formatDuration(o.Grace)
	}
	if o.Data != nil {
		var err error
		if body.Data, err = json.Marshal(o.Data); err != nil {
			return nil, invalidRequest("Data cannot be written as JSON (%v): give a value that json.Marshal takes", err)
		}
	}
	return body, nil
}

func checkGrace(grace time.Duration) error {
	if grace < 0 {
		return invalidRequest("Grace is %v: give a positive one, or zero for none", grace)
	}
	return nil
}
