package cli

import (
	"fmt"
	"strings"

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

// sizeFlag is a number of bytes.
type sizeFlag int64

func (f *sizeFlag) Type() string   { return "SIZE" }
func (f *sizeFlag) String() string { return fmt.Sprint(int64(*f)) }

func (f *sizeFlag) Set(text string) error {
	size, err := schemas.ParseSize(text)
	*f = sizeFlag(size)
	return err
}

// branchArg reads TENANT/NAME. The name may hold slashes of its own.
func branchArg(arg string) (tenant, branch string, err error) {
	tenant, branch, _ = strings.Cut(arg, "/")
	if tenant == "" || branch == "" {
		return "", "", usagef("%q does not name a branch: write TENANT/NAME, such as shop/main", arg)
	}
	return tenant, branch, nil
}
