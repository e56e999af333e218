package zklock

import (
	"fmt"
	"math"
	"time"
)

const (
	// leastMargin is the least time that work is given to stop before its promise ends.
	leastMargin = 100 * time.Millisecond
	// clockTolerance covers the rounding of an event's two times.
	clockTolerance = 5 * time.Millisecond
	// graceDoubt is how long after the start of a grace the sidecar may make the event that tells of it.
	graceDoubt = time.Second
)

// promise has the times of one event, on the boot clock.
type promise struct {
	// stopAt is when the work is told to stop, unless a renewal has come.
	stopAt time.Duration
	// end is when somebody else may be granted the lock.
	end time.Duration
}

// promiseOf leaves a fifth of the promise for the work to stop in. A healthy lease is renewed before that.
func promiseOf(e event, now time.Duration) promise {
	length := time.Duration(e.ValidForMs) * time.Millisecond
	// The first bound holds however late the event is read. The second holds if the sidecar's clock is offset.
	end := min(time.Duration(e.ValidUntilBootMs)*time.Millisecond, now+length)
	return promise{stopAt: end - max(length/5, leastMargin), end: end}
}

// schedule turns the events of one grant into its promises.
type schedule struct {
	// grace is what the call asked for.
	grace time.Duration
	// graceEnds is the earliest that a planned stop's grace can end.
	graceEnds time.Duration
	// lastEnd is the last event's own figure, which does not depend on when it was read.
	lastEnd time.Duration
	current promise
}

func newSchedule(first event, grace time.Duration) *schedule {
	// A hold that joins its owner's grace does not know how much of that is left.
	if first.isReleasing() {
		grace = 0
	}
	return &schedule{grace: min(grace, forever), graceEnds: math.MaxInt64}
}

// next returns the promise that stands after e.
//
// An end that is promised again has a smaller fifth, and so puts the stop off. That is right while a lease runs down
// to a lowered timeout, since renewals follow. None follows the end of a grace, so there the work keeps its margin.
func (s *schedule) next(e event, now time.Duration) promise {
	if e.isReleasing() {
		s.graceEnds = min(s.graceEnds, e.sentAt()+s.grace-graceDoubt)
	}
	next, end := promiseOf(e, now), time.Duration(e.ValidUntilBootMs)*time.Millisecond
	if end < s.lastEnd || (end == s.lastEnd && end >= s.graceEnds) {
		next.stopAt = min(next.stopAt, s.current.stopAt)
	}
	s.current, s.lastEnd = next, end
	return next
}

// sentAt is what the sidecar's boot clock read when it made the promise.
func (e event) sentAt() time.Duration {
	return time.Duration(e.ValidUntilBootMs-e.ValidForMs) * time.Millisecond
}

func clockMismatch(offset time.Duration, direction string) *Error {
	return &Error{ErrClockMismatch, ReasonClockMismatch, fmt.Sprintf(
		"the sidecar's CLOCK_BOOTTIME is %v %s this process's, so its promises cannot be timed: "+
			"run both on one Linux machine, in one time namespace", offset.Round(time.Millisecond), direction)}
}
