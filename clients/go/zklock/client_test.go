//go:build linux

package zklock

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

var orders = []Lock{{Name: "orders"}}

func TestAChangedTokenEndsTheGrantAndItsPromise(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.lead()
	stream := <-sidecar.streams
	stream.send(held("1", time.Hour, 0))
	grant := <-call.started
	stream.send(held("2", time.Hour, 0))
	<-grant.ended.Done()
	if left := grant.Remaining(); left != 0 {
		t.Errorf("%v is left", left)
	}
	wantError(t, call.end(), ErrLost, "StaleToken")
	if len(sidecar.handBacks) > 0 {
		t.Error("it stepped down from a grant that was not its own")
	}
}

func TestOnlyAnOrderlyEndLeavesThePromiseRunning(t *testing.T) {
	for reason, runs := range map[string]bool{"SteppedDown": true, "NodeDeleted": false, "SessionExpired": false} {
		sidecar := newScriptedSidecar(t)
		call := sidecar.lead()
		stream := <-sidecar.streams
		stream.send(held("1", time.Hour, 0))
		grant := <-call.started
		stream.send(event{State: "releasing", Reason: reason})
		<-grant.ended.Done()
		if left := grant.Remaining(); (left > 0) != runs {
			t.Errorf("%v is left after %s", left, reason)
		}
		wantError(t, call.end(), ErrLost, reason)
	}
}

func TestHalfAnEventDoesNotStallTheTimer(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.lead()
	stream := <-sidecar.streams
	stream.send(held("1", time.Hour, 0))
	grant := <-call.started
	stream.send(held("1", 500*time.Millisecond, 0))
	stream.write(`data: {"held":`)
	<-grant.ended.Done()
	wantError(t, grant.Check(), ErrLost, ReasonPromiseExpired)
	wantError(t, call.end(), ErrLost, ReasonPromiseExpired)
}

func TestARenewalThatLiesUnreadKeepsTheGrant(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.lead()
	stream := <-sidecar.streams
	stream.send(held("1", time.Hour, 0))
	grant := <-call.started

	// With the mutex taken, the reader stops at the stale event, as it would in a pause. The renewal stays in the socket.
	grant.mutex.Lock()
	stream.send(held("1", time.Second, 2*time.Second))
	time.Sleep(50 * time.Millisecond)
	stream.send(held("1", 2*time.Hour, 0))
	grant.mutex.Unlock()
	for grant.Check() == nil && grant.Remaining() <= time.Hour {
		time.Sleep(time.Millisecond)
	}
	if err := call.end(); err != nil {
		t.Fatal(err)
	}
}

func TestWorkStartsOnlyOnTheLatestEventAndOnlyIfThatIsFresh(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.lead()
	stream := <-sidecar.streams
	stream.send(held("1", time.Second, 900*time.Millisecond))
	stream.send(held("2", time.Hour, 0), held("3", time.Hour, 0))
	if token := (<-call.started).Token(); token != 3 {
		t.Errorf("the work got the token %d", token)
	}
	if err := call.end(); err != nil {
		t.Fatal(err)
	}
	if path := <-sidecar.handBacks; path != "/v1/locks/job/step-down" {
		t.Errorf("it handed back by %s", path)
	}
}

func TestAHoldThatIsEndingWhenReadIsAskedForAgain(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.hold(HoldOptions{Locks: orders})
	first := <-sidecar.streams
	first.send(event{ID: "a", State: "releasing", Reason: "Revoked"})
	<-first.closed
	(<-sidecar.streams).send(held("2", time.Hour, 0))
	if err := call.end(); err != nil {
		t.Fatal(err)
	}
}

func TestAHoldJoinsItsOwnersGraceAndIsStoppingFromTheStart(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.hold(HoldOptions{Locks: orders, Owner: "me"})
	inGrace := held("1", time.Hour, 0)
	inGrace.ID, inGrace.State, inGrace.Reason = "a", "releasing", "Revoked"
	(<-sidecar.streams).send(inGrace)
	wantError(t, context.Cause((<-call.started).Stopping()), ErrStopping, "Revoked")
	if err := call.end(); err != nil {
		t.Fatal(err)
	}
}

func TestOnlyATryAsksWithATimeoutOfZero(t *testing.T) {
	for timeout, want := range map[time.Duration]string{0: `"0ms"`, time.Nanosecond: `"1ms"`} {
		sidecar := newScriptedSidecar(t)
		call := sidecar.hold(HoldOptions{Locks: orders, Timeout: Timeout(timeout)})
		stream := <-sidecar.streams
		if !strings.Contains(stream.body, want) {
			t.Errorf("a timeout of %v asked with %s", timeout, stream.body)
		}
		stream.refuse(http.StatusConflict, "Queued")
		<-call.result
	}
}

func TestAnotherBootClockIsAnError(t *testing.T) {
	for _, age := range []time.Duration{-time.Minute, time.Minute} {
		sidecar := newScriptedSidecar(t)
		call := sidecar.lead()
		(<-sidecar.streams).send(held("1", time.Second, age), held("1", time.Second, age))
		wantError(t, <-call.result, ErrClockMismatch, ReasonClockMismatch)
	}
}

func TestTheRequestHasEveryOptionAndARefusedGraceIsAnError(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	locks := []Lock{{Name: "a", Key: Key("")}, {Name: "b", Access: Read}}
	call := sidecar.hold(HoldOptions{Locks: locks, Timeout: Timeout(0), Grace: time.Second, Owner: "me", Data: []int{1}})
	want := `{"locks":[{"name":"a","key":""},{"name":"b","access":"read"}],"timeout":"0ms","grace":"1000ms","owner":"me","data":[1]}`
	stream := <-sidecar.streams
	if stream.body != want {
		t.Errorf("got %s, want %s", stream.body, want)
	}
	stream.refuse(http.StatusBadRequest, "InvalidRequest")
	select {
	case again := <-sidecar.streams:
		t.Errorf("it asked again, with %s", again.body)
	case err := <-call.result:
		wantError(t, err, ErrRefused, "InvalidRequest")
		if !strings.Contains(err.Error(), "the cure") {
			t.Errorf("%q lacks the sidecar's words", err)
		}
	}
}

func TestARefusalHasItsKind(t *testing.T) {
	for _, c := range []struct {
		status       int
		sent, reason string
		kind         error
	}{
		{http.StatusConflict, "Suspended", "Suspended", ErrTimeout},
		{http.StatusConflict, "UpgradeRefused", "UpgradeRefused", ErrRefused},
		{http.StatusServiceUnavailable, "ZooKeeperUnreachable", "ZooKeeperUnreachable", ErrRefused},
		{http.StatusServiceUnavailable, "ShuttingDown", ReasonSidecarGone, ErrNoSocket},
		{http.StatusNotFound, "", "InvalidAnswer", ErrRefused},
	} {
		sidecar := newScriptedSidecar(t)
		call := sidecar.hold(HoldOptions{Locks: orders, Timeout: Timeout(0)})
		(<-sidecar.streams).refuse(c.status, c.sent)
		wantError(t, <-call.result, c.kind, c.reason)
	}
}

func TestAPanicHandsBackAndGoesOn(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	recovered := make(chan any)
	go func() {
		defer func() { recovered <- recover() }()
		sidecar.client.Hold(context.Background(), HoldOptions{Locks: orders}, func(context.Context, *Grant) error { panic("own") })
	}()
	stream := <-sidecar.streams
	granted := held("1", time.Hour, 0)
	granted.ID = "abc"
	stream.send(granted)
	if value, path := <-recovered, <-sidecar.handBacks; value != "own" || path != "/v1/holds/abc" {
		t.Errorf("it panicked with %v, and handed back by %s", value, path)
	}
	<-stream.closed
}

func TestASocketThatOnceWorkedIsWaitedFor(t *testing.T) {
	sidecar := newScriptedSidecar(t)
	call := sidecar.hold(HoldOptions{Locks: orders})
	(<-sidecar.streams).refuse(http.StatusNotFound, "LockNotFound")
	<-call.result
	if err := os.Remove(sidecar.client.socket); err != nil {
		t.Fatal(err)
	}
	call = sidecar.hold(HoldOptions{Locks: orders, Timeout: Timeout(200 * time.Millisecond)})
	wantError(t, <-call.result, ErrNoSocket, ReasonSidecarGone)
}

func TestAPathThatCannotBeASocketFailsAtOnce(t *testing.T) {
	for _, path := range []string{t.TempDir(), filepath.Join(t.TempDir(), strings.Repeat("long", 30))} {
		wantError(t, New(path).Lead(context.Background(), LeadOptions{}, nil), ErrNoSocket, ReasonNoSocket)
	}
}

func TestBadOptionsAreRefusedBeforeConnecting(t *testing.T) {
	client := New(filepath.Join(t.TempDir(), "absent"))
	for _, options := range []HoldOptions{
		{},
		{Locks: orders, Grace: -1},
		{Locks: orders, Owner: "\xff"},
		{Locks: orders, Data: make(chan int)},
		{Locks: []Lock{{Name: "orders", Key: Key("\xff")}}},
	} {
		wantError(t, client.Hold(context.Background(), options, nil), ErrRefused, "InvalidRequest")
	}
}

func TestALossIsReportedUnlessTheWorkHasAnErrorOfItsOwn(t *testing.T) {
	loss := &Error{ErrLost, "Revoked", ""}
	wrapped := fmt.Errorf("query: %w", context.Canceled)
	if err := outcome(wrapped, loss); !errors.Is(err, loss) || !errors.Is(err, wrapped) {
		t.Errorf("a wrapped cancellation became %v", err)
	}
	for _, c := range []struct{ work, loss, want error }{
		{nil, nil, nil},
		{nil, loss, loss},
		{context.Canceled, loss, loss},
		{context.Canceled, nil, context.Canceled},
		{io.EOF, loss, io.EOF},
	} {
		if got := outcome(c.work, c.loss); got != c.want {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}
