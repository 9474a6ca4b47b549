package schemas

import (
	"errors"
	"fmt"
)

// Code sorts errors by what the caller should do. It survives REST calls, the
// binary protocols and workflows.
type Code string

// The codes. Only CodeUnavailable and CodeInternal can pass by themselves.
const (
	CodeInvalid      Code = "invalid"      // The input is wrong.
	CodeUnauthorized Code = "unauthorized" // The token is missing or wrong.
	CodeNotFound     Code = "not_found"    // The thing named does not exist.
	CodeConflict     Code = "conflict"     // The present state forbids it.
	CodeStale        Code = "stale"        // A newer ballot, txn, term or generation exists.
	CodeBroken       Code = "broken"       // Stored data is damaged, or cannot be replayed.
	CodeUnavailable  Code = "unavailable"  // Not now; try again.
	CodeInternal     Code = "internal"     // Anything else.
)

// Error is a failure with a Code. Its message names the cause and the next step.
type Error struct {
	Code  Code
	cause error
}

// Errorf formats an Error as fmt.Errorf does, %w included.
func Errorf(code Code, format string, args ...any) error {
	return &Error{Code: code, cause: fmt.Errorf(format, args...)}
}

func (e *Error) Error() string { return e.cause.Error() }
func (e *Error) Unwrap() error { return e.cause }

// CodeOf returns the outermost code in err's chain: CodeInternal if there is
// none, and the empty code for nil.
func CodeOf(err error) Code {
	if err == nil {
		return ""
	}
	if coded, ok := errors.AsType[*Error](err); ok {
		return coded.Code
	}
	return CodeInternal
}

// Retryable reports whether the same call may succeed later.
func Retryable(err error) bool {
	code := CodeOf(err)
	return code == CodeUnavailable || code == CodeInternal
}

// Problem is an RFC 9457 problem document: the body of every REST error.
type Problem struct {
	Title  string `json:"title"`
	Status int    `json:"status"`
	Detail string `json:"detail"`
	Code   Code   `json:"code"`
}
