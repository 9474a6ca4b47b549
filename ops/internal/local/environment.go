package local

import (
	"errors"
	"io/fs"
	"os"
	"regexp"
	"strings"

	"github.com/pgvarve/varve/schemas"
)

var assignment = regexp.MustCompile(`^[A-Za-z_][A-Za-z0-9_]*=`)

// environment returns the variables that one process gets beside the cluster's, such as
// its own credentials. They are the NAME=VALUE lines of a file such as pageserver-1.env.
func (c Cluster) environment(r recipe) (variables []string, err error) {
	path := c.path(r.name() + ".env")
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for i, line := range strings.Split(string(text), "\n") {
		switch line = strings.TrimSpace(line); {
		case assignment.MatchString(line):
			variables = append(variables, line)
		case line != "" && line[0] != '#': // It may hold a secret, so it is not quoted.
			return nil, schemas.Errorf(schemas.CodeInvalid, "line %d of %s is not a variable: write it as NAME=VALUE, with no quotes", i+1, path)
		}
	}
	return variables, err
}
