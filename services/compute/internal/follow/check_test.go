package follow

import (
	"encoding/pem"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/internal/gateway"
	"github.com/pgvarve/varve/services/conninfo"
	"github.com/pgvarve/varve/services/pgproc"
	"github.com/pgvarve/varve/services/pgproc/pgtest"
	"github.com/pgvarve/varve/services/postgres"
	"github.com/pgvarve/varve/services/postgres/syscat"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newEnvironment(t *testing.T, dirs ...string) *Environment {
	return &Environment{Dir: t.TempDir(), Find: func(version schemas.PGVersion) (pgproc.Install, error) {
		if err := postgres.CheckVersion(version); err != nil {
			return pgproc.Install{}, err
		}
		return pgproc.Find(dirs, version)
	}}
}

// sourceAt returns the server of a URL, as a role whose password is its name.
func sourceAt(t *testing.T, address, role string) schemas.Source {
	parsed, err := url.Parse(address)
	must(t, err)
	params, err := conninfo.Parse("postgres://" + role + ":" + role + "@" + parsed.Host + "?sslmode=disable")
	must(t, err)
	source, err := params.Source()
	must(t, err)
	return source
}

func execute(t *testing.T, url string, statements ...string) {
	t.Helper()
	conn, err := pgconn.Connect(t.Context(), url)
	must(t, err)
	defer conn.Close(t.Context())
	for _, statement := range statements {
		must(t, conn.Exec(t.Context(), statement).Close())
	}
}

func refused(t *testing.T, e *Environment, source schemas.Source, words string) {
	t.Helper()
	if _, err := e.Check(t.Context(), source); schemas.CodeOf(err) != schemas.CodeInvalid || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want a refusal with %q", err, words)
	}
}

func TestBadSourcesAreRefusedWithTheFix(t *testing.T) {
	e, server := newEnvironment(t), pgtest.Init(t, "max_replication_slots=1", "ssl=on", "ssl_cert_file=gateway.crt", "ssl_key_file=gateway.key")
	certificate, err := gateway.OwnCertificate(server.DataDir, "127.0.0.1")
	must(t, err)
	must(t, os.WriteFile(server.DataDir+"/pg_hba.conf", []byte("host all all 127.0.0.1/32 scram-sha-256\nhost replication good,plain 127.0.0.1/32 scram-sha-256\n"), 0o600))
	server.Start(t)
	execute(t, server.URL, "CREATE ROLE good LOGIN REPLICATION PASSWORD 'good'", "CREATE ROLE plain LOGIN PASSWORD 'plain'", "CREATE ROLE unlisted LOGIN REPLICATION PASSWORD 'unlisted'")

	good := sourceAt(t, server.URL, "good")
	good.Options["sslmode"] = "verify-full"
	refused(t, e, good, "certificate")
	good.RootCert = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate.Certificate[0]}))
	found, err := e.Check(t.Context(), good)
	if must(t, err); found.PGVersion != 15 || len(found.Warnings) != 1 || !strings.Contains(found.Warnings[0], "max_slot_wal_keep_size") {
		t.Errorf("found %+v", found)
	}
	if left, _ := os.ReadDir(e.Dir); len(left) > 0 {
		t.Errorf("the certificates are left in %v", left)
	}

	wrong := sourceAt(t, server.URL, "good")
	wrong.Hosts[0].Password = "wrong"
	refused(t, e, wrong, "PGPASSWORD")
	refused(t, e, sourceAt(t, server.URL, "unlisted"), "host replication unlisted")
	refused(t, e, sourceAt(t, server.URL, "plain"), "ALTER ROLE plain REPLICATION")
	refused(t, newEnvironment(t, t.TempDir()), good, "--pg-bin")
	execute(t, server.URL, "UPDATE pg_database SET datcollate = 'xx_YY.UTF-8' WHERE datname = 'template0'")
	refused(t, e, good, `locale "xx_YY.UTF-8"`)
	execute(t, server.URL, "SELECT pg_create_physical_replication_slot('taken')")
	refused(t, e, good, "max_replication_slots")
	execute(t, server.URL, "SELECT pg_drop_replication_slot('taken')")

	server.Stop(t)
	refused(t, e, good, "check that it runs")
	server.Settings = append(server.Settings, "wal_level=minimal", "max_wal_senders=0")
	server.Start(t)
	refused(t, e, good, "wal_level")
}

// otherBuild poses as a server that cannot be installed here. It gives one answer to every command.
func otherBuild(t *testing.T, version, answer string) schemas.Source {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		defer conn.Close()
		client := pgproto3.NewBackend(conn, conn)
		_, err = client.ReceiveStartupMessage()
		replies := []pgproto3.BackendMessage{&pgproto3.AuthenticationOk{}, &pgproto3.ParameterStatus{Name: "server_version", Value: version}}
		for ; err == nil; _, err = client.Receive() {
			for _, reply := range append(replies, &pgproto3.ReadyForQuery{TxStatus: 'I'}) {
				client.Send(reply)
			}
			_ = client.Flush() // The next read fails too.
			replies = []pgproto3.BackendMessage{
				&pgproto3.RowDescription{Fields: make([]pgproto3.FieldDescription, 1)}, &pgproto3.DataRow{Values: [][]byte{[]byte(answer)}}, &pgproto3.CommandComplete{},
			}
		}
	}()
	return sourceAt(t, "postgres://"+listener.Addr().String(), "any")
}

func TestOtherBuildsAreRefused(t *testing.T) {
	refused(t, newEnvironment(t), otherBuild(t, "14.9", "8192"), "choose from [15")
	refused(t, newEnvironment(t), otherBuild(t, "15.1 (Debian)", "32768"), "block_size of 32768")
}

// A role that may run no SQL learns of the databases from the files.
func TestDatabasesAreReadFromTheFiles(t *testing.T) {
	server, files := pgtest.Start(t), sharedFiles{}
	execute(t, server.URL, "UPDATE pg_database SET datname = 'shop', datcollate = 'xx_YY', datcollversion = '1.5' WHERE datname = 'postgres'", "CHECKPOINT")
	for _, name := range []string{syscat.MapFile, "1262"} {
		var err error
		files[name], err = os.ReadFile(server.DataDir + "/global/" + name)
		must(t, err)
	}
	all := files.databases(pgtest.Version(t))
	want := syscat.Database{Name: "shop", Provider: syscat.ProviderLibc, Open: true, Collate: "xx_YY", CType: "C.UTF-8", CollationVersion: "1.5"}
	if len(all) != 3 || !slices.Contains(all, want) || chooseDatabase(all, "template0") != "shop" {
		t.Errorf("got %+v", all)
	}
}

func TestScenarioDatabasesAreReadFromTheFilesOfLaterVersions(t *testing.T) {
	pgtest.OnLater(t, TestDatabasesAreReadFromTheFiles)
}

func TestOtherVersionOfICUGetsAWarning(t *testing.T) {
	db := syscat.Database{Name: "shop", Provider: syscat.ProviderICU, Locale: "de", CollationVersion: "1.2"}
	warnings, err := newEnvironment(t).checkLocales(t.Context(), []syscat.Database{db}, postgres.DefaultVersion)
	if must(t, err); len(warnings) != 1 || !strings.Contains(warnings[0], "REINDEX") {
		t.Errorf("got %q", warnings)
	}
}
