// Package lines reads and writes the lines of ../../README.md.
package lines

import (
	"fmt"
	"net/url"
	"os"
	"strings"
	"syscall"
	"unsafe"
)

// Field is one name=value word.
type Field struct{ Name, Value string }

// Parse splits a line into its verb and its fields.
func Parse(line string) (verb string, fields []Field, err error) {
	words := strings.Split(line, " ")
	for _, word := range words[1:] {
		name, encoded, _ := strings.Cut(word, "=")
		value, err := url.PathUnescape(encoded)
		if err != nil {
			return "", nil, err
		}
		fields = append(fields, Field{name, value})
	}
	return words[0], fields, nil
}

// Say writes a line with the time, and with each name and value of pairs.
func Say(verb string, pairs ...any) {
	line := fmt.Appendf(nil, "%s at=%d", verb, Now())
	for i := 0; i < len(pairs); i += 2 {
		value := strings.NewReplacer("+", "%20", "%2C", ",").Replace(url.QueryEscape(fmt.Sprint(pairs[i+1])))
		line = fmt.Appendf(line, " %s=%s", pairs[i], value)
	}
	os.Stdout.Write(append(line, '\n'))
}

// Numbers joins numbers with commas.
func Numbers(numbers []int64) string {
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(numbers), "[]"), " ", ",")
}

// Now reads CLOCK_MONOTONIC, in nanoseconds.
func Now() int64 {
	const clockMonotonic = 1
	var now syscall.Timespec
	syscall.RawSyscall(syscall.SYS_CLOCK_GETTIME, clockMonotonic, uintptr(unsafe.Pointer(&now)), 0)
	return now.Nano()
}
