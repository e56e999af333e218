// Package zklockctrl makes a controller-runtime manager lead by the pod's zklock lock, in place of a Lease.
//
// Giving client-go's leader election a zklock-backed lock is not safe: it cannot be told of a loss, and by default
// goes on leading for 12 s after its last renewal, which is about twice a promise. So here the election only starts
// the leader's runnables. The grant stops them, and if they outlive it the process exits.
package zklockctrl

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/manager"

	"zklock.dev/clients/go/zklock"
)

const (
	// defaultShutdownTimeout is controller-runtime's own default.
	defaultShutdownTimeout = 30 * time.Second
	// startPatience is how long a manager that is not ready to lead leaves its pod in the queue.
	startPatience = 3 * time.Second
)

// NewManager is manager.New for a manager that leads through locker. It overrides the options of leader election.
//
// A standby runs its caches, webhooks, probes and metrics as usual. The manager leads once: when its grant ends, or a
// planned stop begins, Start stops every runnable and returns a [zklock.Error], and the program should then exit.
// A planned stop has options.GracefulShutdownTimeout as its grace.
//
// If a leader's runnables have not all returned shortly before its promise ends, or within GracefulShutdownTimeout,
// Start ends the process with status 1.
func NewManager(config *rest.Config, options manager.Options, locker zklock.Locker) (manager.Manager, error) {
	if locker == nil {
		return nil, errors.New(`zklockctrl: the locker is nil: give zklock.New("")`)
	}
	m := &leadingManager{locker: locker, election: newElection(), grace: defaultShutdownTimeout}
	if options.GracefulShutdownTimeout != nil {
		m.grace = *options.GracefulShutdownTimeout
	}
	if m.grace <= 0 {
		return nil, fmt.Errorf("zklockctrl: GracefulShutdownTimeout is %v: give a positive one, "+
			"since the lock is kept that long for the runnables to return", m.grace)
	}
	options.GracefulShutdownTimeout = &m.grace
	m.election.configure(&options)

	base := context.Background()
	if options.BaseContext != nil {
		base = options.BaseContext()
	}
	base, m.cancelRunnables = context.WithCancelCause(context.WithValue(base, grantKey{}, &m.grant))
	options.BaseContext = func() context.Context { return base }

	var err error
	if m.Manager, err = manager.New(config, options); err != nil {
		m.cancelRunnables(err)
		return nil, err
	}
	return m, nil
}

type grantKey struct{}

// GrantFrom returns the manager's grant, given the context of a runnable or a reconciler. It is nil on a standby.
func GrantFrom(ctx context.Context) *zklock.Grant {
	if grant, found := ctx.Value(grantKey{}).(*atomic.Pointer[zklock.Grant]); found {
		return grant.Load()
	}
	return nil
}

type leadingManager struct {
	manager.Manager
	locker   zklock.Locker
	election *election
	grace    time.Duration
	started  atomic.Bool
	grant    atomic.Pointer[zklock.Grant]
	// cancelRunnables reaches all of them at once. The manager's own shutdown first waits for those that need no leader.
	cancelRunnables context.CancelCauseFunc
}

// run is the one run of the inner manager.
type run struct {
	// stop begins a graceful shutdown.
	stop context.CancelFunc
	// finished is done once Start has returned err.
	finished context.Context
	err      error
}

func (m *leadingManager) startRun(ctx context.Context) *run {
	running, stop := context.WithCancel(ctx)
	finished, finish := context.WithCancel(context.WithoutCancel(ctx))
	r := &run{stop: stop, finished: finished}
	go func() {
		defer finish()
		r.err = m.Manager.Start(running)
	}()
	return r
}

// Start runs the manager until ctx is done, a runnable fails, or the manager's turn at leading is over.
func (m *leadingManager) Start(ctx context.Context) error {
	if m.started.Swap(true) {
		return errors.New("manager already started")
	}
	r := m.startRun(ctx)
	defer r.stop()
	if !m.awaitReady(r) {
		return r.err
	}
	// Not ctx: the grant has to be watched for as long as the runnables take to stop.
	err := m.locker.Lead(r.finished, zklock.LeadOptions{Grace: m.grace}, func(ended context.Context, grant *zklock.Grant) error {
		return m.lead(ended, grant, r)
	})
	r.stop()
	<-r.finished.Done()
	if errors.Is(err, context.Canceled) {
		return r.err
	}
	return errors.Join(err, r.err)
}

// awaitReady waits until the manager can lead, and returns false if it finishes first.
//
// A pod contends by itself until its program first calls Lead, and from then on only during a call. So an empty call
// keeps a manager whose caches do not sync from holding the lock.
func (m *leadingManager) awaitReady(r *run) bool {
	patience := time.NewTimer(startPatience)
	defer patience.Stop()
	for {
		select {
		case <-m.election.begun:
			return true
		case <-r.finished.Done():
			return false
		case <-patience.C:
			err := m.locker.Lead(r.finished, zklock.LeadOptions{Timeout: zklock.Timeout(0)},
				func(context.Context, *zklock.Grant) error { return nil })
			if errors.Is(err, zklock.ErrNoSocket) {
				patience.Reset(startPatience)
			}
		}
	}
}

// lead returns only when no runnable is left, since the lock is then handed back.
func (m *leadingManager) lead(ended context.Context, grant *zklock.Grant, r *run) error {
	m.grant.Store(grant)
	m.election.win()

	<-grant.Stopping().Done()
	r.stop()
	<-ended.Done()
	if r.finished.Err() == nil {
		loss := context.Cause(ended)
		m.cancelRunnables(loss)
		if !finishesInTime(r.finished, grant) {
			exit(m.GetLogger(), loss)
		}
	}
	// This is how the manager says that it gave up waiting for its runnables.
	if errors.Is(r.err, context.DeadlineExceeded) {
		exit(m.GetLogger(), r.err)
	}
	if why := context.Cause(grant.Stopping()); errors.Is(why, zklock.ErrStopping) && grant.Check() == nil {
		return why
	}
	return nil
}
