//! Lets a killed daemon die.
//!
//! A thread inside an invalidation may be waiting, unkillably, for a lock whose holder waits for a reply. That thread
//! keeps /dev/fuse open, so after `kill -9` both would wait for ever. The guard is a shell that outlives the daemon
//! by a moment and aborts its connection.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::ptr::null;

use super::check;

/// Its input is a pipe that stays silent, and its output is the connection's `abort` file.
const SCRIPT: &str = "trap '' HUP INT TERM; trap 'echo 1; exit' USR1; read _";

const FSOPEN_CLOEXEC: u32 = 1;
const FSCONFIG_CMD_CREATE: u32 = 6;
const FSMOUNT_CLOEXEC: u32 = 1;

pub struct Guard(Child);

impl Guard {
    /// Call on the main thread: the guard acts when the thread that started it dies.
    pub fn start(connection: u32) -> io::Result<Self> {
        let mut command = Command::new("/bin/sh");
        command.args(["-c", SCRIPT, "sfs-guard"]).env_clear().current_dir("/").process_group(0);
        command.stdin(Stdio::piped()).stdout(open_abort_file(connection)?).stderr(Stdio::null());
        // SAFETY: prctl is a bare system call, so it may run between fork and exec.
        unsafe {
            command.pre_exec(|| check(libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGUSR1)).map(drop));
        }
        command.spawn().map(Self)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn open_abort_file(connection: u32) -> io::Result<File> {
    let open = |root: &str| File::options().write(true).open(format!("{root}/{connection}/abort"));
    open("/sys/fs/fuse/connections").or_else(|_| {
        let control = mount_control_privately()?;
        open(&format!("/proc/self/fd/{}", control.as_raw_fd()))
    })
}

/// Containers seldom have the FUSE control file system mounted. Root can mount it without attaching it anywhere.
fn mount_control_privately() -> io::Result<OwnedFd> {
    // SAFETY: the only pointers are null or to a constant, and each descriptor is new and gets one owner.
    unsafe {
        let context =
            OwnedFd::from_raw_fd(check(libc::syscall(libc::SYS_fsopen, c"fusectl".as_ptr(), FSOPEN_CLOEXEC))?);
        let fd = context.as_raw_fd();
        check(libc::syscall(libc::SYS_fsconfig, fd, FSCONFIG_CMD_CREATE, null::<u8>(), null::<u8>(), 0))?;
        Ok(OwnedFd::from_raw_fd(check(libc::syscall(libc::SYS_fsmount, fd, FSMOUNT_CLOEXEC, 0))?))
    }
}
