package postmaster

import (
	"context"
	"crypto/hmac"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"github.com/pgvarve/varve/schemas"
)

const scramIterations = 4096 // As PostgreSQL's own.

// createLogin gives the statements that make the role $1, or none if it exists. Its
// sessions act as the superuser that initdb made, so what they create has the same owner
// as before.
const createLogin = `
	SELECT format('CREATE ROLE %I LOGIN SUPERUSER PASSWORD %L; ', $1::text, $2::text) ||
	       coalesce((SELECT format('ALTER ROLE %I SET role = %L', $1::text, rolname) FROM pg_roles WHERE oid = 10 AND rolsuper), '')
	WHERE NOT EXISTS (SELECT FROM pg_roles WHERE rolname = $1::text)`

// EnsureLogin creates the superuser that a recovery or an import gave the tenant, on a branch that
// lacks it, and returns once that is committed. For any other it does nothing.
func (p *Process) EnsureLogin(ctx context.Context, superuser string, password schemas.Secret) error {
	if !schemas.IsRecoveryRole(superuser) && !schemas.IsImportRole(superuser) {
		return nil
	}
	if err := p.ensureLogin(ctx, superuser, password); err != nil {
		return fmt.Errorf("cannot create the superuser %s: %w", superuser, err)
	}
	return nil
}

func (p *Process) ensureLogin(ctx context.Context, superuser string, password schemas.Secret) error {
	verifier, err := scramVerifier(password)
	if err != nil {
		return err
	}
	conn, err := p.logIn(ctx, superuser)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	missing := conn.ExecParams(ctx, createLogin, [][]byte{[]byte(superuser), []byte(verifier)}, nil, nil, nil).Read()
	if missing.Err != nil || len(missing.Rows) == 0 {
		return missing.Err
	}
	return conn.Exec(ctx, string(missing.Rows[0][0])).Close()
}

// scramVerifier hashes a password as RFC 5802 says, so that no statement holds it. Varve's
// passwords are ASCII, which needs no SASLprep.
func scramVerifier(password schemas.Secret) (string, error) {
	salt := []byte(rand.Text())
	salted, err := pbkdf2.Key(sha256.New, string(password), salt, scramIterations, sha256.Size)
	if err != nil {
		return "", err
	}
	derive := func(label string) []byte {
		mac := hmac.New(sha256.New, salted)
		mac.Write([]byte(label))
		return mac.Sum(nil)
	}
	stored, encode := sha256.Sum256(derive("Client Key")), base64.StdEncoding.EncodeToString
	return fmt.Sprintf("SCRAM-SHA-256$%d:%s$%s:%s", scramIterations, encode(salt), encode(stored[:]), encode(derive("Server Key"))), nil
}
