package cli

import (
	"github.com/spf13/cobra"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
)

func (a *app) safekeeper() *cobra.Command {
	return group("safekeeper", "Look at safekeepers",
		listing(a, "list", "List the safekeepers", whole((*controller.Client).Safekeepers), "ID AVAILABILITY TIMELINES",
			func(s schemas.Safekeeper) []any { return []any{s.ID, s.Availability, s.Timelines} }))
}

func (a *app) membershipCommands() []*cobra.Command { return nil }
