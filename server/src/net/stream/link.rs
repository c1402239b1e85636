use std::future::poll_fn;
use std::io;
use std::mem::MaybeUninit;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use radgate_radius::{HEADER_LENGTH, MAX_PACKET_LENGTH, Malformed};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep};
use tokio_openssl::SslStream;
use tokio_util::bytes::{Buf, BytesMut};
use tokio_util::either::Either;

/// The most that one TLS record holds.
const READ_SIZE: usize = 16 << 10;
/// With this much unsent, a listener reads no more requests from that peer.
const MAX_BACKLOG: usize = 256 << 10;

pub(crate) type Stream = Either<TcpStream, SslStream<TcpStream>>;

/// An open connection, as packets in and octets out. Its futures may be dropped at any time
/// without losing anything.
pub(crate) struct Link {
    stream: Stream,
    incoming: BytesMut,
    outgoing: BytesMut,
    has_ended: bool,
    pushes_back: bool,
    patience: Duration,
    /// When the packet that has begun to arrive must be whole.
    read_deadline: Option<Instant>,
    /// When the peer must have taken more of `outgoing`.
    write_deadline: Option<Instant>,
    timer: Pin<Box<Sleep>>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Closed {
    /// It may still be reading.
    #[error("the peer closed it")]
    Ended,
    #[error("the peer sent a malformed packet: {0}")]
    Malformed(#[from] Malformed),
    #[error("the peer left a packet unfinished")]
    StalledSending,
    #[error("the peer stopped reading")]
    StalledReading,
    #[error("a packet failed verification, so the shared secret is probably wrong")]
    Unverified,
    #[error("{0}")]
    Other(String),
}

impl Link {
    pub(crate) fn plain(socket: TcpStream, patience: Duration) -> Self {
        Self::new(Either::Left(socket), patience)
    }

    pub(super) fn secure(stream: SslStream<TcpStream>, patience: Duration) -> Self {
        Self::new(Either::Right(stream), patience)
    }

    fn new(stream: Stream, patience: Duration) -> Self {
        Self {
            stream,
            incoming: BytesMut::new(),
            outgoing: BytesMut::new(),
            has_ended: false,
            pushes_back: false,
            patience,
            read_deadline: None,
            write_deadline: None,
            timer: Box::pin(tokio::time::sleep(patience)),
        }
    }

    /// For a protocol with other framing, before anything has been read.
    pub(crate) fn into_stream(self) -> Stream {
        self.stream
    }

    /// For the side that answers. If both sides waited for the other to read, neither would.
    pub(crate) fn pushing_back(mut self) -> Self {
        self.pushes_back = true;
        self
    }

    pub(crate) fn set_patience(&mut self, patience: Duration) {
        self.patience = patience;
    }

    pub(crate) fn local_address(&self) -> io::Result<SocketAddr> {
        match &self.stream {
            Either::Left(socket) => socket.local_addr(),
            Either::Right(stream) => stream.get_ref().local_addr(),
        }
    }

    /// They are written while [`Self::receive`] or [`Self::close`] is awaited.
    pub(crate) fn queue(&mut self, packets: &[u8]) {
        self.outgoing.extend_from_slice(packets);
    }

    pub(crate) fn is_backed_up(&self) -> bool {
        self.outgoing.len() >= MAX_BACKLOG
    }

    /// The next packet. After [`Closed::Ended`], this only goes on writing.
    pub(crate) async fn receive(&mut self) -> Result<BytesMut, Closed> {
        poll_fn(|task| {
            let written = self.poll_write(task);
            let is_held_up = self.pushes_back && self.is_backed_up();
            if is_held_up || self.has_ended {
                self.read_deadline = None;
            } else if let Poll::Ready(read) = self.poll_read(task) {
                // Before a failure to write, since a TLS alert says more than a broken pipe.
                return Poll::Ready(read);
            }
            if let Poll::Ready(Err(closed)) = written {
                return Poll::Ready(Err(closed));
            }
            self.poll_deadlines(task).map(Err)
        })
        .await
    }

    /// The next packet, if it has been read already.
    pub(crate) fn take_packet(&mut self) -> Result<Option<BytesMut>, Malformed> {
        let Some(&[_, _, high, low]) = self.incoming.first_chunk() else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !(HEADER_LENGTH..=MAX_PACKET_LENGTH).contains(&length) {
            return Err(Malformed::LengthOutOfRange(length));
        }
        if self.incoming.len() < length {
            return Ok(None);
        }
        self.read_deadline = None;
        Ok(Some(self.incoming.split_to(length)))
    }

    /// Writes what is queued and says goodbye, as far as the peer lets it.
    pub(crate) async fn close(mut self) {
        let patience = self.patience;
        let closing = poll_fn(|task| {
            if ready!(self.poll_write(task)).is_err() {
                return Poll::Ready(());
            }
            Pin::new(&mut self.stream).poll_shutdown(task).map(drop)
        });
        let _ = tokio::time::timeout(patience, closing).await;
    }

    fn poll_read(&mut self, task: &mut Context) -> Poll<Result<BytesMut, Closed>> {
        loop {
            if let Some(packet) = self.take_packet()? {
                return Poll::Ready(Ok(packet));
            }
            if !self.incoming.is_empty() && self.read_deadline.is_none() {
                self.read_deadline = Some(Instant::now() + self.patience);
            }
            let mut space = [MaybeUninit::uninit(); READ_SIZE];
            let mut buffer = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.stream).poll_read(task, &mut buffer))
                .map_err(|error| self.explain(&error))?;
            if buffer.filled().is_empty() {
                self.has_ended = true;
                return Poll::Ready(Err(Closed::Ended));
            }
            self.incoming.extend_from_slice(buffer.filled());
        }
    }

    fn poll_write(&mut self, task: &mut Context) -> Poll<Result<(), Closed>> {
        while !self.outgoing.is_empty() {
            let Poll::Ready(written) = Pin::new(&mut self.stream).poll_write(task, &self.outgoing)
            else {
                self.write_deadline
                    .get_or_insert_with(|| Instant::now() + self.patience);
                return Poll::Pending;
            };
            match written.map_err(|error| self.explain(&error))? {
                0 => return Poll::Ready(Err(Closed::StalledReading)),
                length => self.outgoing.advance(length),
            }
            self.write_deadline = None;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_deadlines(&mut self, task: &mut Context) -> Poll<Closed> {
        let deadlines = [self.read_deadline, self.write_deadline];
        let Some(first) = deadlines.into_iter().flatten().min() else {
            return Poll::Pending;
        };
        if self.timer.deadline() != first {
            self.timer.as_mut().reset(first);
        }
        ready!(self.timer.as_mut().poll(task));
        Poll::Ready(if self.read_deadline == Some(first) {
            Closed::StalledSending
        } else {
            Closed::StalledReading
        })
    }

    /// Under TLS 1.3, a client learns only by its first read that its certificate was refused.
    fn explain(&self, error: &io::Error) -> Closed {
        let in_tls = error.get_ref().and_then(|inner| inner.downcast_ref());
        Closed::Other(match (in_tls, &self.stream) {
            (Some(error), Either::Right(stream)) => {
                radgate_tls::explain_failure(error, stream.ssl(), "the peer")
            }
            _ => error.to_string(),
        })
    }
}
