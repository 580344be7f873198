package local

import (
	"os"
	"os/user"
	"slices"
	"strconv"
)

// User is who is calling, as the kernel and the user database say.
type User struct {
	UID    int
	Name   string
	groups []string
}

func lookUp(uid int) User {
	u := User{UID: uid, Name: "uid " + strconv.Itoa(uid)}
	if account, err := user.LookupId(strconv.Itoa(uid)); err == nil {
		u.Name = account.Username
		u.groups, _ = account.GroupIds() // none grants nothing
	}
	return u
}

// IsAmong is true for members of these groups, for root and for the agent's own user.
func (u User) IsAmong(groups []string) bool {
	return u.UID == 0 || u.UID == os.Getuid() || slices.ContainsFunc(groups, func(name string) bool {
		group, err := user.LookupGroup(name)
		return err == nil && slices.Contains(u.groups, group.Gid)
	})
}
