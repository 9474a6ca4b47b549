package cli

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// askFirst makes a destructive command ask, when standard input is a terminal. The
// question may hold one %s, for the first argument.
func askFirst(cmd *cobra.Command, question string) *cobra.Command {
	return askWhen(cmd, func(args []string) string {
		if len(args) == 0 {
			return question
		}
		return strings.Replace(question, "%s", args[0], 1)
	})
}

// askWhen is askFirst for a command that is destructive only at times. At the others, its question is empty.
func askWhen(cmd *cobra.Command, question func(args []string) string) *cobra.Command {
	yes := cmd.Flags().BoolP("yes", "y", false, "do not ask first")
	cmd.PreRunE = func(cmd *cobra.Command, args []string) error {
		if *yes || question(args) == "" || !term.IsTerminal(int(os.Stdin.Fd())) {
			return nil
		}
		fmt.Fprint(os.Stderr, question(args), " [y/N] ")
		answers := make(chan string, 1)
		go func() {
			line, _ := bufio.NewReader(os.Stdin).ReadString('\n') // No answer is a no.
			answers <- strings.ToLower(strings.TrimSpace(line))
		}()
		select {
		case answer := <-answers:
			if answer == "y" || answer == "yes" {
				return nil
			}
		case <-cmd.Context().Done():
			fmt.Fprintln(os.Stderr)
		}
		return errors.New("nothing was changed")
	}
	return cmd
}
