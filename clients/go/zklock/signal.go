package zklock

import "context"

// signal is a grant's context. To read it is to read the clock, so work that wakes from a pause, or runs beside busy
// goroutines, cannot get ahead of the goroutine that cancels it.
//
// Done returns the inner context's own channel, so derived contexts are cancelled with it and cost no goroutine.
type signal struct {
	context.Context
	grant *Grant
}

func (s signal) Done() <-chan struct{} {
	_ = s.grant.Check()
	return s.Context.Done()
}

func (s signal) Err() error {
	_ = s.grant.Check()
	return s.Context.Err()
}
