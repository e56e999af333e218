package zklock

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

// runOn runs the work under the grant that the stream has just announced, and closes the stream after handBack.
func runOn(ctx context.Context, granted *offer, grace time.Duration, work Work, handBack func(g *Grant, loss error)) error {
	defer granted.stream.close()
	promises := newSchedule(granted.event, grace)
	g := newGrant(ctx, granted.event.tokens, promise{})
	g.accept(granted.event, promises)
	granted.stream.timeLeft = g.untilStop
	go g.follow(granted.stream, promises)
	return g.run(work, func(loss error) { handBack(g, loss) })
}

// follow applies the stream's events until the grant ends. It is also the grant's timer, since no read waits past the
// time to stop. It leaves the stream open.
func (g *Grant) follow(s *stream, promises *schedule) {
	for {
		e, err := s.next()
		switch {
		case errors.Is(err, errOverdue):
			g.end(g.expiry())
		case err != nil:
			g.end(&Error{ErrLost, ReasonSidecarGone, fmt.Sprintf("the sidecar's stream broke (%v): see its log", err)})
		case !e.Held && g.isBrokenBy(e):
			g.endWithPromise(e.asError(ErrLost))
		case !e.Held:
			g.end(e.asError(ErrLost))
		case !slices.Equal(e.tokens, g.tokens):
			g.endWithPromise(&Error{ErrLost, "StaleToken", "the grant ended, and the lock has been granted anew"})
		default:
			g.accept(e, promises)
			continue
		}
		return
	}
}

// accept applies an event that is a promise. A planned stop comes first, so that whoever waits for the renewal sees both.
func (g *Grant) accept(e event, promises *schedule) {
	if e.isReleasing() {
		g.beginPlannedStop(e.asError(ErrStopping))
	}
	g.renew(promises.next(e, bootTime()))
}

// isBrokenBy tells whether an event that promises nothing also means that the znode is gone, and the last promise with it.
func (g *Grant) isBrokenBy(e event) bool {
	return !e.isReleasing() || g.isInGrace() || e.Reason == "NodeDeleted" || e.Reason == "SessionExpired"
}

func (g *Grant) expiry() *Error {
	if g.isInGrace() {
		return &Error{ErrLost, ReasonPromiseExpired,
			"the promise ran out during a planned stop: finish sooner, or ask for a longer grace"}
	}
	return &Error{ErrLost, ReasonPromiseExpired,
		"the promise was not renewed in time: see whether the sidecar is running, has CPU, and reaches ZooKeeper"}
}
