package cli

import (
	"fmt"
	"math"
	"strconv"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
)

func requiredString(cmd *cobra.Command, value *string, name, usage string) {
	cmd.Flags().StringVar(value, name, "", usage)
	cobra.CheckErr(cmd.MarkFlagRequired(name))
}

func requiredNode(cmd *cobra.Command, value *schemas.NodeID, name, usage string) {
	cmd.Flags().Var((*nodeFlag)(value), name, usage)
	cobra.CheckErr(cmd.MarkFlagRequired(name))
}

type nodeFlag schemas.NodeID

func (f *nodeFlag) Type() string   { return "NODE" }
func (f *nodeFlag) String() string { return fmt.Sprint(uint32(*f)) }

func (f *nodeFlag) Set(text string) error {
	id, err := schemas.ParseNodeID(text)
	*f = nodeFlag(id)
	return err
}

// sizeFlag is a number of bytes. As in PostgreSQL, a megabyte is 1,024 kilobytes.
type sizeFlag int64

var unitShifts = map[string]uint{"": 0, "b": 0, "kb": 10, "kib": 10, "mb": 20, "mib": 20, "gb": 30, "gib": 30, "tb": 40, "tib": 40}

func (f *sizeFlag) Type() string   { return "SIZE" }
func (f *sizeFlag) String() string { return fmt.Sprint(int64(*f)) }

func (f *sizeFlag) Set(text string) error {
	text = strings.TrimSpace(text)
	digits := strings.TrimRightFunc(text, unicode.IsLetter)
	shift, known := unitShifts[strings.ToLower(text[len(digits):])]
	count, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64)
	if err != nil || !known || count < 0 || count > math.MaxInt64>>shift {
		return fmt.Errorf("%q is not a size: write a whole number and a unit, such as 64MB", text)
	}
	*f = sizeFlag(count << shift)
	return nil
}

// branchArg reads TENANT/NAME. The name may hold slashes of its own.
func branchArg(arg string) (tenant, branch string, err error) {
	tenant, branch, _ = strings.Cut(arg, "/")
	if tenant == "" || branch == "" {
		return "", "", usagef("%q does not name a branch: write TENANT/NAME, such as shop/main", arg)
	}
	return tenant, branch, nil
}
