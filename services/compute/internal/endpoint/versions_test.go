package endpoint

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres"
)

// versionVariable chooses the PostgreSQL of all rigs, which share one template.
const versionVariable = "VARVE_TEST_RIG_VERSION"

func findServer() (pgproc.Install, error) {
	version, err := strconv.Atoi(cmp.Or(os.Getenv(versionVariable), fmt.Sprint(postgres.DefaultVersion)))
	if err != nil {
		return pgproc.Install{}, err
	}
	return pgproc.Find(nil, schemas.PGVersion(version))
}

func TestScenarioCommitGuaranteeHoldsOnLaterVersions(t *testing.T) {
	tests := []string{
		"TestNoClientIsAdmittedBeforeTheFeedIsSynchronous",
		"TestCommitWaitsForTheQuorumWhateverAlterSystemSays",
		"TestAnotherStandbyReleasesNoCommitEvenUnderTheFeedsName",
		"TestLaggingProposerLosesNoWALToCheckpoints",
		"TestCleanStopWaitsForTheLastAcknowledgement",
		"TestStopNeverTurnsAWaitingCommitIntoASuccess",
		"TestDeposedEndpointAcknowledgesNothingAndStaysFailed",
		"TestLongTransactionWaitsForThePageserversWhileReadsGoOn",
		"TestKilledAgentsOrphansAndMountsAreRemoved",
		"TestServerStartsWithMoreOriginsThanItsDefaultAllows",
	}
	pgtest.OnLater(t, func(t *testing.T) {
		program, err := os.Executable()
		if err != nil {
			t.Fatal(err)
		}
		cmd := exec.CommandContext(t.Context(), program, "-test.v", "-test.run=^("+strings.Join(tests, "|")+")$")
		cmd.Env = append(os.Environ(), fmt.Sprint(versionVariable, "=", pgtest.Version(t)))
		out, err := cmd.CombinedOutput()
		if passed := strings.Count(string(out), "\n--- PASS: "); err != nil || passed != len(tests) {
			t.Fatalf("%d of %d passed: %v\n%s", passed, len(tests), err, out)
		}
	})
}
