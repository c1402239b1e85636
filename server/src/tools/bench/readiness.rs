//! Waits for the first of many sockets, at a cost that does not grow with their number.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

pub(super) struct Readiness {
    epoll: Epoll,
    events: Vec<EpollEvent>,
}

impl Readiness {
    pub(super) fn of<'a>(descriptors: impl Iterator<Item = BorrowedFd<'a>>) -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let mut events = Vec::new();
        for (descriptor, index) in descriptors.zip(0..) {
            epoll.add(descriptor, EpollEvent::new(EpollFlags::EPOLLIN, index))?;
            events.push(EpollEvent::empty());
        }
        Ok(Self { epoll, events })
    }

    /// The positions of the descriptors that can be read, which are none if the time is up.
    pub(super) fn wait(&mut self, timeout: Duration) -> nix::Result<impl Iterator<Item = usize>> {
        // epoll's own timeout is in whole milliseconds.
        let mut all = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        let count = match ppoll(&mut all, Some(timeout.into()), None) {
            Ok(0) | Err(Errno::EINTR) => 0,
            Ok(_) => self.epoll.wait(&mut self.events, EpollTimeout::ZERO)?,
            Err(error) => return Err(error),
        };
        Ok(self.events[..count]
            .iter()
            .map(|event| event.data() as usize))
    }
}
