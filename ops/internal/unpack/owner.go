package unpack

import (
	"os"
	"os/user"
	"strconv"
	"syscall"

	"github.com/pgvarve/varve/schemas"
)

// Owner is the user who can start a server on an export.
type Owner struct {
	Name     string // Empty if it is the caller.
	uid, gid int
}

// chooseOwner returns the caller, unless that is root, as whom PostgreSQL refuses to run.
// Then it is the user named; or else the first that there is of the folder's owner, the
// user who ran sudo, postgres and nobody.
func chooseOwner(name, dir string) (Owner, error) {
	if name != "" {
		owner, found := lookUp(name)
		switch {
		case found && owner.uid == os.Geteuid():
			return Owner{}, nil
		case found && os.Geteuid() == 0:
			return owner, nil
		}
		return owner, schemas.Errorf(schemas.CodeInvalid,
			"cannot give the export to %q: name a user who exists and is not root, and run as root unless it is you", name)
	}
	if os.Geteuid() != 0 {
		return Owner{}, nil
	}
	candidates := []string{os.Getenv("SUDO_UID"), "postgres", "nobody"}
	if info, err := os.Stat(dir); err == nil {
		candidates = append([]string{strconv.Itoa(int(info.Sys().(*syscall.Stat_t).Uid))}, candidates...)
	}
	for _, name := range candidates {
		if owner, found := lookUp(name); found {
			return owner, nil
		}
	}
	return Owner{}, schemas.Errorf(schemas.CodeInvalid, "PostgreSQL does not run as root: name the export's user with --owner")
}

// lookUp takes a name, or a number that need have no name. It does not find root.
func lookUp(name string) (owner Owner, found bool) {
	account, err := user.Lookup(name)
	if err != nil {
		account, err = user.LookupId(name)
	}
	if err != nil {
		account = &user.User{Username: name, Uid: name, Gid: name}
	}
	uid, errUID := strconv.Atoi(account.Uid)
	gid, errGID := strconv.Atoi(account.Gid)
	return Owner{Name: account.Username, uid: uid, gid: gid}, errUID == nil && errGID == nil && uid > 0
}

func (o Owner) take(file *os.File) error {
	if o.Name == "" {
		return nil
	}
	return file.Chown(o.uid, o.gid)
}
