package zklock

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"time"
)

// LeadOptions says what [Client.Lead] asks for. The zero value waits without end, and asks for no grace.
type LeadOptions struct {
	// Timeout is set with [Timeout]. It bounds the wait, not the work. Nil waits without end, and zero or less tries once.
	Timeout *time.Duration
	// Grace is how long the work may go on after a planned stop has begun. See [Grant.Stopping].
	Grace time.Duration
}

// Lead waits until the pod holds its declared lock, and runs work. If the grant still stands when work returns, the
// pod steps down so that another takes over. Calls in one pod take turns, and each has a token of its own.
//
// Errors and ctx are as for [Client.Hold]. A pod with no declared lock gets an [ErrNotDeclared].
func (c *Client) Lead(ctx context.Context, options LeadOptions, work Work) error {
	if err := checkGrace(options.Grace); err != nil {
		return err
	}
	w := c.newWait(options.Timeout)
	var lockPath string
	granted, err := w.retry(ctx, func() (*offer, error) {
		name, err := c.declaredLock(ctx, w.untilGivingUp)
		if err != nil {
			return nil, err
		}
		if isHeldByWrapper(c.socket, name) {
			return nil, &Error{ErrRefused, ReasonAlreadyLeading,
				"this program runs under `zklock run`, which already leads: use ZKLOCK_TOKEN, or remove zklock.dev/run"}
		}
		lockPath = "/v1/locks/" + url.PathEscape(name)
		path := lockPath + "/watch?attach=true"
		if options.Grace > 0 {
			path += "&grace=" + formatDuration(options.Grace)
		}
		return w.awaitOffer(ctx, request{method: http.MethodGet, path: path})
	})
	if err != nil {
		return err
	}
	return runOn(ctx, granted, options.Grace, work, func(g *Grant, loss error) {
		if loss == nil && !g.isInGrace() {
			c.handBack(http.MethodPost, lockPath+"/step-down")
		}
	})
}

func (c *Client) declaredLock(ctx context.Context, timeLeft func() time.Duration) (string, error) {
	body, err := c.call(ctx, request{method: http.MethodGet, path: "/v1/sidecar"}, timeLeft)
	if err != nil {
		return "", err
	}
	var sidecar struct {
		Lock     string `json:"lock"`
		Declared bool   `json:"declared"`
	}
	if json.Unmarshal(body, &sidecar) != nil {
		return "", notASidecar(fmt.Sprintf("%.200q", body))
	}
	if !sidecar.Declared {
		return "", &Error{ErrNotDeclared, "NotDeclared", "the sidecar contends for no lock by itself: use Hold, or give " +
			"the pod the label zklock.dev/lock without zklock.dev/acquire: on-demand (serve --lock without --on-demand)"}
	}
	return sidecar.Lock, nil
}
