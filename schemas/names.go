package schemas

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

// MainBranch is the branch that a tenant starts with.
const MainBranch = "main"

const (
	maxTenantName = 63
	maxBranchName = 255
)

var tenantName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]*$`)

// CheckTenantName refuses a name that a tenant cannot have.
func CheckTenantName(name string) error {
	if len(name) > maxTenantName || !tenantName.MatchString(name) {
		return Errorf(CodeInvalid,
			"%q cannot name a tenant: use 1 to %d letters, digits, '_', '.' and '-', starting with a letter or a digit",
			name, maxTenantName)
	}
	if _, err := ParseTenantID(name); err == nil {
		return Errorf(CodeInvalid, "%q cannot name a tenant, because it reads as an id: choose another name", name)
	}
	return nil
}

// CheckBranchName refuses a name that a branch cannot have. The rules are git's.
func CheckBranchName(name string) error {
	if reason := branchNameFault(name); reason != "" {
		return Errorf(CodeInvalid, "%q cannot name a branch, because it %s: name it as in git, such as feature/JIRA-12_fix", name, reason)
	}
	return nil
}

func branchNameFault(name string) string {
	forbidden := func(r rune) bool {
		return !unicode.IsGraphic(r) || unicode.IsSpace(r) || strings.ContainsRune(`~^:?*[\`, r)
	}
	switch _, notID := ParseTimelineID(name); {
	case name == "":
		return "is empty"
	case len(name) > maxBranchName:
		return "is longer than 255 bytes"
	case notID == nil:
		return "reads as an id"
	case !utf8.ValidString(name) || strings.ContainsFunc(name, forbidden):
		return `holds a space, a control character or one of ~^:?*[\`
	case strings.Contains(name, "..") || strings.Contains(name, "@{") || name == "@":
		return `holds ".." or "@{", or is "@"`
	case strings.HasPrefix(name, "-") || strings.HasSuffix(name, "."):
		return "starts with '-' or ends with '.'"
	}
	for part := range strings.SplitSeq(name, "/") {
		if part == "" || strings.HasPrefix(part, ".") || strings.HasSuffix(part, ".lock") {
			return `has a part that is empty, starts with '.' or ends with ".lock"`
		}
	}
	return ""
}
