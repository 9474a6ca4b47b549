package cli

import (
	"errors"
	"fmt"
	"maps"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const (
	variablePrefix = "VARVE_"
	fileSuffix     = "_FILE"
)

// notSettings matches the variables that Varve gives its hooks, those of its tests, and those
// that Kubernetes makes up for a Service whose name starts with varve.
var notSettings = regexp.MustCompile(`^VARVE_(NODE_|TEST_|SIM_|SEEDS=|MODEL_LARGE=|PATIENT_KILLS=|(\w+_)?(SERVICE_(HOST|PORT)|PORT_\d+_|PORT=tcp://))`)

func variableOf(flag string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// applyEnvironment gives each flag that was left out the value of its variable.
func applyEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		if !flag.Changed {
			err = errors.Join(err, applyVariable(flags, flag))
		}
	})
	return err
}

func applyVariable(flags *pflag.FlagSet, flag *pflag.Flag) error {
	name := variableOf(flag.Name)
	value, err := readVariable(name)
	if err != nil || value == "" {
		return err
	}
	values := []string{value}
	if _, repeats := flag.Value.(pflag.SliceValue); repeats {
		values = filepath.SplitList(value)
	}
	for _, value := range values {
		if err := flags.Set(flag.Name, value); err != nil {
			return fmt.Errorf("%s: %w", name, explainValue(err))
		}
	}
	return nil
}

// readVariable returns a variable's value, or the text of the file that its twin names.
func readVariable(name string) (string, error) {
	value, path := os.Getenv(name), os.Getenv(name+fileSuffix)
	if path == "" {
		return value, nil
	}
	if value != "" {
		return "", fmt.Errorf("both %s and %[1]s%s are set: keep one", name, fileSuffix)
	}
	text, err := os.ReadFile(path)
	if failure, ok := errors.AsType[*os.PathError](err); ok { // The path may be the secret itself, by mistake.
		return "", fmt.Errorf("cannot read the file that %s%s names: %w", name, fileSuffix, failure.Err)
	}
	if value = strings.TrimSpace(string(text)); value == "" {
		return "", fmt.Errorf("%s is empty: it should hold the value of %s", path, name)
	}
	return value, nil
}

// expectations are for the types whose own errors speak only of Go.
var expectations = map[string]string{
	"duration": "a time with its unit, such as 90s or 1h30m",
	"bool":     "true or false",
	"int":      "a whole number",
}

// explainValue adds what is expected to a flag's refusal of a value.
func explainValue(err error) error {
	refusal, ok := errors.AsType[*pflag.InvalidValueError](err)
	if !ok {
		return err
	}
	flag := refusal.GetFlag()
	expected := expectations[flag.Value.Type()]
	if flag.Name == "log-level" {
		expected = flag.Usage
	}
	if expected == "" {
		return err
	}
	return fmt.Errorf("--%s cannot be %q: write %s", flag.Name, refusal.GetValue(), expected)
}

// checkEnvironment refuses a variable that looks like a misspelt setting. A server refuses
// every one that no command knows, since nobody watches it start. A variable of another
// command is fine, so that one file can serve all roles.
func checkEnvironment(cmd *cobra.Command) (err error) {
	known := variablesBelow(cmd.Root(), map[string]bool{})
	for _, variable := range os.Environ() {
		name, _, _ := strings.Cut(variable, "=")
		if !strings.HasPrefix(name, variablePrefix) || known[name] || notSettings.MatchString(variable) {
			continue
		}
		switch meant := likeliest(name, known); {
		case meant != "":
			err = errors.Join(err, fmt.Errorf("there is no setting %s: did you mean %s?", name, meant))
		case cmd.HasParent() && cmd.Parent().Name() == "serve":
			err = errors.Join(err, fmt.Errorf("there is no setting %s: a %s takes %s", name, cmd.Name(), strings.Join(variablesOf(cmd), ", ")))
		case cmd.Name() == "up": // Its servers would inherit it, and refuse it.
			progressf("There is no setting %s, so the cluster does not get it.", name)
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	return err
}

func variablesBelow(cmd *cobra.Command, known map[string]bool) map[string]bool {
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(flag *pflag.Flag) {
			known[variableOf(flag.Name)], known[variableOf(flag.Name)+fileSuffix] = true, true
		})
	}
	for _, child := range cmd.Commands() {
		variablesBelow(child, known)
	}
	return known
}

func variablesOf(cmd *cobra.Command) (names []string) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if !flag.Hidden && flag.Name != "help" {
			names = append(names, variableOf(flag.Name))
		}
	})
	return names
}

// likeliest returns the known name that a slip would turn into name, if there is one.
func likeliest(name string, known map[string]bool) (meant string) {
	allowed := 2
	if len(name) < len(variablePrefix)+5 { // Short words differ in little anyway.
		allowed = 1
	}
	for _, candidate := range slices.Sorted(maps.Keys(known)) {
		if d := editDistance(strings.ToUpper(name), candidate); d <= allowed {
			meant, allowed = candidate, d-1
		}
	}
	return meant
}

// editDistance counts the bytes to add, drop or change to make b of a.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// checkAPI fails unless list is empty, or holds only URLs.
func checkAPI(list string) error {
	for text := range strings.SplitSeq(list, ",") {
		address, err := url.Parse(strings.TrimSpace(text))
		if list != "" && (err != nil || address.Host == "" || address.Scheme != "http" && address.Scheme != "https") {
			return fmt.Errorf("%q in --api is not a URL: write it as http://HOST:PORT, with a comma before another controller's", text)
		}
	}
	return nil
}
