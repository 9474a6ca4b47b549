package conf

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"
)

// An imported tenant keeps two of its source's settings under these names, where they do nothing.
const (
	SourceLibraries = "varve.source_libraries"
	SourceArchiving = "varve.source_archive_command"
)

var (
	wholeAssignment = regexp.MustCompile(`^\s*([\w.$]+)[\s=]*(?:'((?:[^'\\]|\\.|'')*)'|([^\s#']+))`)
	quote           = strings.NewReplacer(`\`, `\\`, `'`, `''`, "\n", `\n`)
	unquote         = strings.NewReplacer(`\\`, `\`, `''`, `'`, `\'`, `'`, `\n`, "\n")
)

// Whole returns the last value that a file gives a setting, with its quoting undone.
func Whole(file []byte, name string) (value string, found bool) {
	for line := range bytes.Lines(file) {
		if match := wholeAssignment.FindSubmatch(line); match != nil && strings.EqualFold(string(match[1]), name) {
			value, found = unquote.Replace(string(match[2]))+string(match[3]), true
		}
	}
	return value, found
}

// Append adds a line to a file, as ALTER SYSTEM would write it.
func Append(file []byte, name string, value any) []byte {
	return fmt.Appendf(file, "%s = '%s'\n", name, quote.Replace(fmt.Sprint(value)))
}
