package endpoint

import (
	"encoding/binary"
	"os"
	"sync"

	"golang.org/x/sys/unix"
)

// renames tells of files that are renamed into folders, which is how ALTER SYSTEM ends.
// All endpoints share it, since a user gets only 128 inotify instances by default.
var renames = sync.OnceValues(func() (*renameWatcher, error) {
	fd, err := unix.InotifyInit1(unix.IN_CLOEXEC | unix.IN_NONBLOCK)
	if err != nil {
		return nil, os.NewSyscallError("inotify_init1", err)
	}
	w := &renameWatcher{fd: fd, listeners: map[int]chan<- struct{}{}}
	go w.read(os.NewFile(uintptr(fd), "inotify"))
	return w, nil
})

type renameWatcher struct {
	fd int

	mu        sync.Mutex
	listeners map[int]chan<- struct{} // By watch descriptor.
}

// watchRenames offers a token to renamed after each rename into dir, until stop is called.
func watchRenames(dir string, renamed chan<- struct{}) (stop func(), err error) {
	w, err := renames()
	if err != nil {
		return nil, err
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	watch, err := unix.InotifyAddWatch(w.fd, dir, unix.IN_MOVED_TO|unix.IN_DONT_FOLLOW)
	if err != nil {
		return nil, os.NewSyscallError("inotify_add_watch", err)
	}
	w.listeners[watch] = renamed
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.listeners, watch)
		_, _ = unix.InotifyRmWatch(w.fd, uint32(watch)) // It has gone if the folder has.
	}, nil
}

func (w *renameWatcher) read(events *os.File) {
	buffer := make([]byte, 16<<10)
	for {
		n, err := events.Read(buffer)
		if err != nil {
			return // Listeners also look by themselves, now and then.
		}
		for rest := buffer[:n]; len(rest) > 0; {
			var event unix.InotifyEvent
			_, _ = binary.Decode(rest, binary.NativeEndian, &event) // The kernel hands out whole events.
			rest = rest[unix.SizeofInotifyEvent+event.Len:]
			w.tell(int(event.Wd))
		}
	}
}

func (w *renameWatcher) tell(watch int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case w.listeners[watch] <- struct{}{}:
	default:
	}
}
