package zklock

import (
	"encoding/json"
	"os"
)

// isHeldByWrapper tells whether a `zklock run` holds this lock for this program. A malformed variable tells nothing.
func isHeldByWrapper(socket, name string) bool {
	var runs []struct {
		Socket string
		Locks  []struct{ Lock Lock }
	}
	if json.Unmarshal([]byte(os.Getenv("ZKLOCK_HELD")), &runs) != nil {
		return false
	}
	for _, run := range runs {
		for _, held := range run.Locks {
			if held.Lock.Name == name && held.Lock.Key == nil && isSameFile(run.Socket, socket) {
				return true
			}
		}
	}
	return false
}

func isSameFile(one, other string) bool {
	oneFile, oneErr := os.Stat(one)
	otherFile, otherErr := os.Stat(other)
	return oneErr == nil && otherErr == nil && os.SameFile(oneFile, otherFile)
}
