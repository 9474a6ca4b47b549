// Package labels names a workflow for people, from its type and its input alone. So the
// controller, a parent and the workflow itself agree, and a new workflow needs no code here.
package labels

import (
	"cmp"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/pgvarve/varve/schemas"
)

// The search attributes, all of type Keyword.
const (
	Tenant = "Tenant"
	Branch = "Branch"
	Node   = "Node"
)

// Attributes lists them.
var Attributes = []string{Tenant, Branch, Node}

const (
	maxKeyword = 255 // The width of a column in Temporal's SQL stores.
	maxSummary = 200
	maxIDStem  = 60
)

// Labels says what a workflow works on. What does not apply is empty.
type Labels struct {
	Tenant, Branch string
	Node           string // Such as pageserver-2.

	workflow  schemas.WorkflowName
	partition string
	isTarget  bool // Node is where something goes.
}

// fields is an input. A person may have typed it, so any field may hold anything.
type fields map[string]json.RawMessage

// text returns a field that is a number, or text that is fit to be a keyword.
func (f fields) text(name string) string {
	var text string
	if json.Unmarshal(f[name], &text) != nil && json.Unmarshal(f[name], new(uint32)) == nil {
		text = string(f[name])
	}
	if len(text) > maxKeyword || strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return ""
	}
	return text
}

// node returns a field that is a node's number, with the node's role.
func (f fields) node(name string, role schemas.Role) string {
	id, err := schemas.ParseNodeID(f.text(name))
	if err != nil {
		return ""
	}
	return fmt.Sprintf("%s-%d", role, id)
}

// Of reads the fields tenant, branch, name, partition, node, to and src_sk of an input.
func Of(workflow schemas.WorkflowName, input any) Labels {
	var in fields
	if raw, err := json.Marshal(input); err == nil {
		_ = json.Unmarshal(raw, &in) // The workflow says what is wrong with its input.
	}
	l := Labels{workflow: workflow, Tenant: in.text("tenant"), Branch: in.text("branch"), partition: in.text("partition")}
	if l.Tenant == "" {
		l.Tenant = in.text("name")
	} else {
		l.Branch = cmp.Or(l.Branch, in.text("name"))
	}
	role := schemas.RolePageserver
	if strings.Contains(string(workflow), "Safekeeper") || in.text("role") == string(schemas.RoleSafekeeper) {
		role = schemas.RoleSafekeeper
	}
	if l.Node = cmp.Or(in.node("node", role), in.node("src_sk", schemas.RoleSafekeeper)); l.Node == "" {
		l.Node = in.node("to", role)
		l.isTarget = l.Node != ""
	}
	return l
}

// ParseNode returns the keyword of a node such as safekeeper-3. A bare number is a pageserver.
func ParseNode(text string) (string, error) {
	role, number, found := strings.Cut(strings.ToLower(text), "-")
	if !found {
		role, number = string(schemas.RolePageserver), text
	}
	id, err := schemas.ParseNodeID(number)
	if err != nil || role != string(schemas.RolePageserver) && role != string(schemas.RoleSafekeeper) {
		return "", schemas.Errorf(schemas.CodeInvalid, "%q is not a node: write it as pageserver-2 or safekeeper-3", text)
	}
	return fmt.Sprintf("%s-%d", role, id), nil
}

// Keyword returns the value of one of the Attributes.
func (l Labels) Keyword(attribute string) string {
	return map[string]string{Tenant: l.Tenant, Branch: l.Branch, Node: l.Node}[attribute]
}

// verbs start the summaries for which the workflow's name, in words, would read badly.
var verbs = map[schemas.WorkflowName]string{
	schemas.WorkflowFailover:               "Fail over from",
	schemas.WorkflowChangeMembership:       "Change the safekeepers of",
	schemas.WorkflowMigrateTenant:          "Change the safekeepers of",
	schemas.WorkflowMigrateSafekeeper:      "Move timelines off",
	schemas.WorkflowDecommissionSafekeeper: "Decommission",
}

var wordStart = regexp.MustCompile(`([a-z])([A-Z])`)

// Summary is a line such as "Relocate shop to pageserver 2".
func (l Labels) Summary() string {
	first, rest, _ := strings.Cut(wordStart.ReplaceAllString(string(l.workflow), "$1 $2"), " ")
	words := []string{cmp.Or(verbs[l.workflow], first+" "+strings.ToLower(rest))}
	if l.partition != "" {
		words = append(words, "partition", l.partition, "of")
	}
	if l.Tenant == "" && (l.workflow == schemas.WorkflowVacuum || l.workflow == schemas.WorkflowScrub) {
		words = append(words, "all tenants")
	}
	words = append(words, strings.TrimSuffix(l.Tenant+"/"+l.Branch, "/"))
	if l.isTarget {
		words = append(words, "to")
	}
	words = append(words, strings.Replace(l.Node, "-", " ", 1))
	return Shorten(strings.Join(strings.Fields(strings.Join(words, " ")), " "))
}

// Shorten fits a summary into what Temporal allows.
func Shorten(summary string) string {
	return strings.ToValidUTF8(summary[:min(len(summary), maxSummary)], "")
}

var notInID = regexp.MustCompile(`[^a-z0-9]+`)

// ID returns an id such as create-branch-shop-dev-UNIQUE, which needs no quoting in a shell
// or a URL. The ids of children are in recorded histories, so a change here needs a version.
func (l Labels) ID(unique string) schemas.OperationID {
	subject := l.Tenant + " " + l.Branch + " " + l.partition
	if l.Tenant == "" {
		subject = l.Node[strings.Index(l.Node, "-")+1:]
	}
	stem := strings.ToLower(wordStart.ReplaceAllString(string(l.workflow), "$1 $2") + " " + subject)
	stem = notInID.ReplaceAllString(stem, "-")
	return schemas.OperationID(strings.Trim(stem[:min(len(stem), maxIDStem)], "-") + "-" + strings.ToLower(unique))
}
