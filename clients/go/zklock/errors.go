package zklock

import (
	"errors"
	"fmt"
)

// The kinds of [Error], for [errors.Is].
var (
	// ErrLost means that the grant ended before the work returned.
	ErrLost = errors.New("the lock was lost")
	// ErrStopping is the cause of [Grant.Stopping] in a planned stop.
	ErrStopping = errors.New("the lock is to pass on")
	// ErrTimeout means that the lock was not granted within the timeout.
	ErrTimeout = errors.New("the lock was not granted in time")
	// ErrNoSocket means that there is no socket, or that no sidecar answered on it within the timeout.
	ErrNoSocket = errors.New("the sidecar cannot be reached")
	// ErrRefused is every other failure to get a grant.
	ErrRefused = errors.New("the request was refused")
	// ErrNotDeclared means that the pod has no lock to lead on. It is also an [ErrRefused].
	ErrNotDeclared = fmt.Errorf("%w", ErrRefused)
	// ErrClockMismatch means that this process and the sidecar see different boot clocks. It is also an [ErrRefused].
	ErrClockMismatch = fmt.Errorf("%w", ErrRefused)
)

// The reasons that the library gives by itself. All others are the sidecar's.
const (
	ReasonPromiseExpired = "PromiseExpired"
	ReasonSidecarGone    = "SidecarGone"
	ReasonNoSocket       = "NoSocket"
	ReasonClockMismatch  = "ClockMismatch"
	ReasonAlreadyLeading = "AlreadyLeading"
)

// Error is the type of every error that is neither the work's own nor the caller's context's.
type Error struct {
	// Kind is one of this package's Err values.
	Kind error
	// Reason is one fixed CamelCase word.
	Reason string
	// Detail gives the cause and the cure.
	Detail string
}

func (e *Error) Error() string {
	return fmt.Sprintf("zklock: %v: %s (%s)", e.Kind, e.Detail, e.Reason)
}

// Unwrap returns the kind.
func (e *Error) Unwrap() error { return e.Kind }

func invalidRequest(format string, args ...any) *Error {
	return &Error{ErrRefused, "InvalidRequest", fmt.Sprintf(format, args...)}
}
