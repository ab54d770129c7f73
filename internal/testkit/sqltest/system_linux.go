package sqltest

import "syscall"

// endWithParent keeps a server from outliving a test binary that is killed.
func endWithParent(stop syscall.Signal) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: stop}
}

// memoryDir returns a directory in memory with ample room, or "".
func memoryDir() string {
	const dir, room = "/dev/shm", 4 << 30
	var fs syscall.Statfs_t
	if syscall.Statfs(dir, &fs) != nil || fs.Bavail < room/uint64(fs.Bsize) {
		return ""
	}
	return dir
}
