package zklockctrl_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"k8s.io/client-go/rest"
	"sigs.k8s.io/controller-runtime/pkg/cache"
	"sigs.k8s.io/controller-runtime/pkg/manager"
	metrics "sigs.k8s.io/controller-runtime/pkg/metrics/server"

	"zklock.dev/clients/go/zklock"
	"zklock.dev/clients/go/zklockctrl"
)

// These managers watch nothing, so they never call the API server.
var unusedAPI = &rest.Config{Host: "https://127.0.0.1:1"}

// fixture is a started manager with one leader's runnable, which returns when the test says so.
type fixture struct {
	fake    *zklock.Fake
	call    *zklock.FakeCall
	cancel  context.CancelFunc
	leading chan context.Context
	finish  chan error
	result  chan error
}

func start(t *testing.T, others ...manager.Runnable) *fixture {
	var fake zklock.Fake
	m, err := zklockctrl.NewManager(unusedAPI, manager.Options{Metrics: metrics.Options{BindAddress: "0"}}, &fake)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	f := &fixture{fake: &fake, cancel: cancel, leading: make(chan context.Context, 1), finish: make(chan error), result: make(chan error, 1)}
	leader := manager.RunnableFunc(func(ctx context.Context) error {
		f.leading <- ctx
		return <-f.finish
	})
	for _, runnable := range append(others, leader) {
		if err := m.Add(runnable); err != nil {
			t.Fatal(err)
		}
	}
	go func() { f.result <- m.Start(ctx) }()
	if f.call, err = fake.Next(ctx); err != nil {
		t.Fatal(err)
	}
	return f
}

// finishLate lets the runnable return, after checking that the lock is kept until it does.
func (f *fixture) finishLate(t *testing.T) error {
	select {
	case <-f.call.HandedBack():
		t.Error("the lock was handed back while a runnable ran")
	case <-time.After(100 * time.Millisecond):
	}
	f.finish <- nil
	<-f.call.HandedBack()
	return <-f.result
}

func TestAStandbyStopsWithoutLeading(t *testing.T) {
	f := start(t)
	f.cancel()
	if err := <-f.result; err != nil || len(f.leading) > 0 {
		t.Fatalf("Start returned %v, and the leader's runnable started %d times", err, len(f.leading))
	}
}

func TestALeaderThatIsCancelledKeepsTheLockUntilItsRunnablesReturn(t *testing.T) {
	f := start(t)
	f.call.Grant(7)
	ctx := <-f.leading
	if token := zklockctrl.GrantFrom(ctx).Token(); token != 7 {
		t.Errorf("the token is %d", token)
	}
	f.cancel()
	<-ctx.Done()
	if err := f.finishLate(t); err != nil {
		t.Fatal(err)
	}
}

func TestAPlannedStopIsAGracefulShutdown(t *testing.T) {
	f := start(t)
	f.call.Grant(7)
	ctx := <-f.leading
	f.call.BeginPlannedStop("SteppedDown")
	<-ctx.Done()
	if err := f.finishLate(t); !errors.Is(err, zklock.ErrStopping) {
		t.Fatalf("Start returned %v", err)
	}
}

// slowServer needs no leader, so the manager's own shutdown waits for it before it cancels the leader's runnables.
type slowServer chan struct{}

func (s slowServer) Start(context.Context) error { <-s; return nil }
func (slowServer) NeedLeaderElection() bool      { return false }

func TestALossCancelsTheLeadersRunnablesWithoutWaitingForOthers(t *testing.T) {
	server := make(slowServer)
	f := start(t, server)
	f.call.Grant(7)
	ctx := <-f.leading
	f.call.TakeAway("LeaseLapsed")
	<-ctx.Done()
	if cause := context.Cause(ctx); !errors.Is(cause, zklock.ErrLost) {
		t.Errorf("the cause is %v", cause)
	}
	close(server)
	if err := f.finishLate(t); !errors.Is(err, zklock.ErrLost) {
		t.Fatalf("Start returned %v", err)
	}
}

// slowCache syncs when the test says so.
type slowCache struct {
	cache.Cache
	synced chan struct{}
}

func (s slowCache) Start(ctx context.Context) error       { <-ctx.Done(); return nil }
func (s slowCache) GetCache() cache.Cache                 { return s }
func (s slowCache) WaitForCacheSync(context.Context) bool { <-s.synced; return true }

func TestAManagerWhoseCachesDoNotSyncGivesWayAndLeadsLater(t *testing.T) {
	slow := slowCache{synced: make(chan struct{})}
	f := start(t, slow)
	f.call.Grant(7)
	<-f.call.HandedBack()

	close(slow.synced)
	f.call, _ = f.fake.Next(context.Background())
	f.call.Grant(8)
	if token := zklockctrl.GrantFrom(<-f.leading).Token(); token != 8 {
		t.Errorf("the token is %d", token)
	}
	f.cancel()
	if err := f.finishLate(t); err != nil {
		t.Fatal(err)
	}
}

func TestARunnablesErrorEndsTheTurn(t *testing.T) {
	f := start(t)
	f.call.Grant(7)
	own := errors.New("the runnable failed")
	f.finish <- own
	<-f.call.HandedBack()
	if err := <-f.result; !errors.Is(err, own) {
		t.Fatalf("Start returned %v", err)
	}
}

func TestARefusalStopsTheManager(t *testing.T) {
	f := start(t)
	f.call.Refuse(&zklock.Error{Kind: zklock.ErrNotDeclared})
	if err := <-f.result; !errors.Is(err, zklock.ErrNotDeclared) {
		t.Fatalf("Start returned %v", err)
	}
}

func TestAShutdownThatDoesNotWaitIsRefused(t *testing.T) {
	_, err := zklockctrl.NewManager(unusedAPI, manager.Options{GracefulShutdownTimeout: new(time.Duration)}, &zklock.Fake{})
	if err == nil || !strings.Contains(err.Error(), "GracefulShutdownTimeout") {
		t.Fatalf("NewManager returned %v", err)
	}
}
