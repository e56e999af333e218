package zklock

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// Grant is one turn at holding a lock, or several. Its methods are safe for concurrent use.
type Grant struct {
	tokens []int64

	ended          context.Context
	cancelEnded    context.CancelCauseFunc
	stopping       context.Context
	cancelStopping context.CancelCauseFunc

	mutex sync.Mutex
	// changed is signalled whenever promise or loss changes.
	changed sync.Cond
	promise promise
	// inGrace is set once a planned stop has begun.
	inGrace bool
	// loss is set once the grant has ended, and never changes afterwards.
	loss *Error
}

func newGrant(ctx context.Context, tokens []int64, first promise) *Grant {
	g := &Grant{tokens: tokens, promise: first}
	g.changed.L = &g.mutex
	g.ended, g.cancelEnded = context.WithCancelCause(ctx)
	g.stopping, g.cancelStopping = context.WithCancelCause(g.ended)
	return g
}

// Token returns the fencing token of the first lock, as the caller listed them.
func (g *Grant) Token() int64 { return g.tokens[0] }

// Tokens returns the fencing token of each lock, in the caller's order.
func (g *Grant) Tokens() []int64 { return slices.Clone(g.tokens) }

// Stopping returns a context that is done when the work should finish up: a planned stop has begun and its grace is
// running, or the work's own context is done. In the first case its cause is an [ErrStopping].
func (g *Grant) Stopping() context.Context { return signal{g.stopping, g} }

// Check reads the clock, and returns an [ErrLost] unless the grant still stands.
//
// It speaks only of the lock, so work that cleans up after its caller has cancelled can still use it.
func (g *Grant) Check() error {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	// Once the time is up, the stream's reader promptly either finds a renewal or ends the grant.
	for g.loss == nil && bootTime() >= g.promise.stopAt {
		g.changed.Wait()
	}
	if g.loss != nil {
		return g.loss
	}
	return nil
}

// Remaining returns how much longer it is promised that nobody else is granted the lock. After a loss, that is the
// time that the work has to stop in, and it can be zero.
func (g *Grant) Remaining() time.Duration {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return max(g.promise.end-bootTime(), 0)
}

func (g *Grant) untilStop() time.Duration {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return g.promise.stopAt - bootTime()
}

func (g *Grant) renew(next promise) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	if g.loss == nil {
		g.promise = next
		g.changed.Broadcast()
	}
}

func (g *Grant) beginPlannedStop(why *Error) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.inGrace = true
	g.cancelStopping(why)
}

func (g *Grant) isInGrace() bool {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	return g.inGrace
}

// end ends the grant, while its last promise runs on.
func (g *Grant) end(why *Error) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.endLocked(why)
}

// endWithPromise ends the grant when somebody else may hold the lock already.
func (g *Grant) endWithPromise(why *Error) {
	g.mutex.Lock()
	defer g.mutex.Unlock()
	g.promise = promise{}
	g.endLocked(why)
}

func (g *Grant) endLocked(why *Error) {
	if g.loss == nil {
		g.loss = why
		g.cancelStopping(why)
		g.cancelEnded(why)
		g.changed.Broadcast()
	}
}

// run runs the work, and then handBack, even after a panic. handBack is told why the grant ended, if it has.
func (g *Grant) run(work Work, handBack func(loss error)) (err error) {
	defer func() {
		loss := g.Check()
		g.endWithPromise(&Error{ErrLost, "Released", "the work has returned, so the lock was handed back"})
		handBack(loss)
		err = outcome(err, loss)
	}()
	return work(signal{g.ended, g}, g)
}

// outcome is what a call returns. Work that only reports its cancelled context has no error of its own.
func outcome(workErr, loss error) error {
	switch {
	case loss == nil:
		return workErr
	case workErr == nil || workErr == context.Canceled:
		return loss
	case errors.Is(workErr, context.Canceled) && !errors.Is(workErr, loss):
		return fmt.Errorf("%w: %w", loss, workErr)
	default:
		return workErr
	}
}
