// Package zklock runs work under a lock of the pod's zklock sidecar.
//
// [Client.Lead] and [Client.Hold] wait for a grant, run the work once, and hand the lock back after the work has
// returned. The work's context is cancelled before anyone else can be granted the lock, even if the sidecar says
// nothing, and [context.Cause] says why. [Fake] stands in for a Client in unit tests.
package zklock

import (
	"context"
	"os"
	"sync/atomic"
	"time"
)

// Version is this library's version.
const Version = "0.2.0"

// DefaultSocket is where the sidecar listens in a pod.
const DefaultSocket = "/run/zklock/zklock.sock"

// Work runs under a grant. It must stop at once when ctx is done, and must leave nothing running when it returns.
type Work func(ctx context.Context, grant *Grant) error

// Locker is what a [Client] and a [Fake] have in common.
type Locker interface {
	Hold(ctx context.Context, options HoldOptions, work Work) error
	Lead(ctx context.Context, options LeadOptions, work Work) error
}

// Client speaks to one sidecar. It is safe for concurrent use, and runs no goroutine between calls.
type Client struct {
	socket string
	// reached is whether a sidecar has ever listened. A socket that is missing after that is a restart.
	reached atomic.Bool
	idle    chan *connection
}

var _ Locker = (*Client)(nil)

// New returns a client of the sidecar at this path, without connecting. The empty path means the environment's
// ZKLOCK_SOCKET, or else [DefaultSocket].
func New(socket string) *Client {
	if socket == "" {
		socket = os.Getenv("ZKLOCK_SOCKET")
	}
	if socket == "" {
		socket = DefaultSocket
	}
	return &Client{socket: socket, idle: make(chan *connection, maxIdleConnections)}
}

// CloseIdleConnections closes the few connections that are kept between calls. It does not affect calls that are running.
func (c *Client) CloseIdleConnections() {
	for {
		select {
		case conn := <-c.idle:
			conn.close()
		default:
			return
		}
	}
}

// Timeout returns a value for the Timeout of [HoldOptions] or [LeadOptions].
func Timeout(timeout time.Duration) *time.Duration { return &timeout }

// Key returns a value for [Lock.Key].
func Key(key string) *string { return &key }
