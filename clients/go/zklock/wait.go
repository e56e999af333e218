package zklock

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"
)

const (
	forever    = 100 * 365 * 24 * time.Hour
	retryPause = 100 * time.Millisecond
	// The sidecar waits 1 s past a timeout for ZooKeeper's verdict, or 10 s for a try, and then has to clean up.
	answerWait        = 3 * time.Second
	answerWaitForATry = 12 * time.Second
)

// offer is a grant with time enough left to start the work.
type offer struct {
	stream *stream
	event  event
}

// wait is one call's wait for a grant, through restarts of the sidecar.
type wait struct {
	client  *Client
	started time.Time
	timeout time.Duration
	// joinsGrace is set for a hold with an owner. To ask again during that owner's grace would be to wait for itself.
	joinsGrace bool
}

func (c *Client) newWait(timeout *time.Duration) *wait {
	w := &wait{client: c, started: time.Now(), timeout: forever}
	if timeout != nil {
		w.timeout = min(max(*timeout, 0), forever)
	}
	return w
}

func (w *wait) untilTimeout() time.Duration { return w.timeout - time.Since(w.started) }

// timeoutToAsk is zero only for a try, over which the sidecar may take much longer.
func (w *wait) timeoutToAsk() time.Duration {
	return max(w.untilTimeout(), min(w.timeout, time.Millisecond))
}

// untilGivingUp is how long a sidecar that has said neither yes nor no is still waited for.
func (w *wait) untilGivingUp() time.Duration {
	if w.timeout == 0 {
		return w.untilTimeout() + answerWaitForATry
	}
	return w.untilTimeout() + answerWait
}

// askAgain is the error of an attempt whose grant was ending before the work could start.
type askAgain struct{ why *Error }

func (a askAgain) Error() string { return a.why.Error() }

// retry repeats attempt until it gives an offer, fails for good, or the timeout is over.
func (w *wait) retry(ctx context.Context, attempt func() (*offer, error)) (*offer, error) {
	sawSocket := false
	for ctx.Err() == nil {
		granted, err := attempt()
		if err == nil {
			return granted, nil
		}
		if ctx.Err() != nil {
			break
		}
		failure, isFinal := w.classify(err)
		if failure.Reason == ReasonNoSocket && sawSocket {
			// A sidecar that starts removes the socket of the last one.
			failure, isFinal = w.sidecarGone(errors.New("the socket was removed")), false
		}
		if isFinal || w.untilTimeout() <= 0 {
			return nil, failure
		}
		sawSocket = true
		pause := time.NewTimer(min(retryPause, w.untilTimeout()))
		select {
		case <-pause.C:
		case <-ctx.Done():
			pause.Stop()
		}
	}
	return nil, ctx.Err()
}

// classify gives the caller's error for a failed attempt, and tells whether another attempt is pointless.
func (w *wait) classify(err error) (failure *Error, isFinal bool) {
	var refused *refusal
	var again askAgain
	switch {
	case errors.As(err, &again):
		return again.why, false
	case errors.As(err, &failure):
		return failure, true
	case !errors.As(err, &refused) || refused.Reason == "ShuttingDown":
		return w.sidecarGone(err), false
	case refused.status == http.StatusConflict && refused.Reason != "UpgradeRefused":
		return &Error{ErrTimeout, refused.Reason, refused.Detail}, true
	default:
		return &Error{ErrRefused, refused.Reason, refused.Detail}, true
	}
}

func (w *wait) sidecarGone(cause error) *Error {
	return &Error{ErrNoSocket, ReasonSidecarGone, fmt.Sprintf(
		"no sidecar serves %q (%v): see whether its container is running, and its log", w.client.socket, cause)}
}

// awaitOffer opens a stream, and reads it until it has an offer. From then on the caller's context no longer closes it.
func (w *wait) awaitOffer(ctx context.Context, r request) (*offer, error) {
	s, err := w.client.openStream(ctx, r, w.untilGivingUp)
	if err != nil {
		return nil, err
	}
	granted, err := w.readOffer(s)
	if err == nil && !s.detach() {
		err = ctx.Err()
	}
	if err != nil {
		s.close()
		return nil, err
	}
	return granted, nil
}

func (w *wait) readOffer(s *stream) (*offer, error) {
	var obstacle *Error
	promises := 0
	for {
		e, err := s.next()
		if errors.Is(err, errOverdue) && obstacle != nil {
			return nil, obstacle
		} else if err != nil {
			return nil, err
		}
		now := bootTime()
		if e.Held {
			promises++
			if e.sentAt() > now+clockTolerance {
				return nil, clockMismatch(e.sentAt()-now, "ahead of")
			}
			// A clock that is behind is safe, but if it spoils every promise the call would wait without end.
			if promises > 1 && e.sentAt() < s.askedAt-clockTolerance {
				return nil, clockMismatch(now-e.sentAt(), "behind")
			}
		}
		s.timeLeft = w.untilGivingUp
		switch {
		case s.hasUnread():
			// Of the events that piled up during a pause, only the last is true.
		case e.isReleasing() && (e.Held || e.ID != "") && !(e.Held && w.joinsGrace):
			// A hold is never granted twice, and a grace would keep the lock for nothing.
			return nil, askAgain{e.asError(ErrTimeout)}
		case !e.Held:
			obstacle = e.asError(ErrTimeout)
			if !isUndecided(e.Reason) {
				s.timeLeft = w.untilTimeout
			}
		case now < promiseOf(e, now).stopAt:
			return &offer{s, e}, nil
		default:
			obstacle = &Error{ErrTimeout, ReasonPromiseExpired,
				"the lock was granted, but its promise was over when it was read, and was not renewed: try again"}
		}
	}
}

// isUndecided tells whether the sidecar has yet to find out who is in the way, if anyone.
func isUndecided(reason string) bool {
	return reason == "Connecting" || reason == "Joining" || reason == "NotAttached"
}

// formatDuration rounds up, so that a short timeout does not become a try.
func formatDuration(d time.Duration) string {
	return fmt.Sprintf("%dms", (min(max(d, 0), forever) + time.Millisecond - 1).Milliseconds())
}
