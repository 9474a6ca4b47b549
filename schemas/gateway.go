package schemas

import "strings"

// BranchOption starts the word, among a connection's options, that tells a gateway which
// branch is meant. PostgreSQL takes it too, as a setting that nothing reads.
const BranchOption = "--varve.branch="

// BranchKey names a branch in its stable URL. The branch goes by its name, which outlasts
// a reset. The tenant goes by its id, so that a stranger cannot guess what to wake.
type BranchKey struct {
	Tenant TenantID `json:"tenant_id"`
	Branch string   `json:"branch"`
}

func (k BranchKey) String() string { return k.Tenant.String() + "/" + k.Branch }

// ParseBranchKey reads what String writes.
func ParseBranchKey(text string) (BranchKey, error) {
	id, branch, _ := strings.Cut(text, "/")
	tenant, err := ParseTenantID(id)
	if err != nil || CheckBranchName(branch) != nil {
		return BranchKey{}, Errorf(CodeInvalid, "%q does not name a branch: use the URL that `varve branch show` gives", text)
	}
	return BranchKey{Tenant: tenant, Branch: branch}, nil
}

// WakeRequest is a gateway's call for an endpoint that a client waits for.
type WakeRequest struct {
	BranchKey
	Node NodeID `json:"node"` // The gateway's compute agent.
}
