// Package checkout finds the source tree, for tests and benchmarks.
package checkout

import (
	"errors"
	"os"
	"path/filepath"
)

// start is taken before any test changes its working directory.
var start, errStart = os.Getwd()

// Root returns the folder that holds go.mod.
func Root() (string, error) {
	if errStart != nil {
		return "", errStart
	}
	for dir := start; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("no folder above this one holds go.mod: run this inside Varve's checkout")
}
