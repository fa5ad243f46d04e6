//! The socket, and the conversation with GDB on it.

use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use gdbstub::conn::Connection;
use gdbstub::stub::state_machine::GdbStubStateMachine as State;
use gdbstub::stub::{DisconnectReason, GdbStub, MultiThreadStopReason};

use super::inferior::Inferior;
use crate::alarm::wait;

/// How often a wait for GDB looks whether the run has been stopped.
const PATIENCE: Duration = Duration::from_millis(50);

pub(super) type StopReason = MultiThreadStopReason<u64>;

pub(super) struct Session {
    listener: TcpListener,
    client: Option<Client>,
}

struct Client {
    state: State<'static, Inferior, Output>,
    input: BufReader<TcpStream>,
    last_byte: u8,
}

struct Output(BufWriter<TcpStream>);

impl Connection for Output {
    type Error = io::Error;

    fn write(&mut self, byte: u8) -> io::Result<()> {
        self.0.write_all(&[byte])?;
        // A command that resumes the guest is acknowledged, and then not flushed.
        if byte == b'+' { self.0.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

/// How a conversation ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Parting {
    Resumed,
    Detached,
    Killed,
    /// The connection broke, or was not GDB's.
    Lost,
    /// The run was stopped from outside.
    GaveUp,
}

/// Whoever connects controls the guest, so only this host may.
pub(super) fn listen(port: u16) -> io::Result<TcpListener> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

fn is_readable(socket: &impl AsRawFd, limit: Duration) -> bool {
    wait([socket.as_raw_fd()], Some(limit)) == [true]
}

impl Session {
    pub(super) fn new(listener: TcpListener) -> Session {
        Session {
            listener,
            client: None,
        }
    }

    pub(super) fn is_connected(&self) -> bool {
        self.client.is_some()
    }

    /// While the guest runs: whether GDB has connected, has interrupted, or has gone.
    pub(super) fn has_news(&mut self) -> bool {
        let Some(Client { input, .. }) = &mut self.client else {
            return is_readable(&self.listener, Duration::ZERO);
        };
        while !input.buffer().is_empty() || is_readable(input.get_ref(), Duration::ZERO) {
            match input.fill_buf() {
                Ok([b'+', ..]) => input.consume(1),
                Ok([0x03, ..]) => {
                    input.consume(1);
                    return true;
                }
                _ => return true,
            }
        }
        false
    }

    /// Waits for a connection. `false` if `gives_up` says so first.
    pub(super) fn accept(&mut self, inferior: &mut Inferior, gives_up: &dyn Fn() -> bool) -> bool {
        while self.client.is_none() {
            let stream = self.listener.accept().ok();
            self.client = stream.and_then(|(stream, _)| Client::new(stream, inferior));
            if self.client.is_none() {
                if gives_up() {
                    return false;
                }
                is_readable(&self.listener, PATIENCE);
            }
        }
        true
    }

    /// Tells GDB why the guest has stopped, and serves it until it lets the guest go.
    pub(super) fn converse(
        &mut self,
        inferior: &mut Inferior,
        reason: StopReason,
        gives_up: &dyn Fn() -> bool,
    ) -> Parting {
        let client = self.client.take();
        match client.and_then(|client| client.converse(inferior, reason, gives_up)) {
            Some((parting, client)) => {
                self.client = client;
                parting
            }
            None => Parting::Lost,
        }
    }
}

impl Client {
    fn new(stream: TcpStream, inferior: &mut Inferior) -> Option<Client> {
        stream.set_nodelay(true).ok()?;
        // A client that reads nothing must not keep the run from ending.
        stream
            .set_write_timeout(Some(Duration::from_secs(10)))
            .ok()?;
        let output = Output(BufWriter::new(stream.try_clone().ok()?));
        Some(Client {
            state: GdbStub::new(output).run_state_machine(inferior).ok()?,
            input: BufReader::new(stream),
            last_byte: 0,
        })
    }

    /// Returns itself if it is still connected, and `None` if the connection broke.
    fn converse(
        mut self,
        inferior: &mut Inferior,
        reason: StopReason,
        gives_up: &dyn Fn() -> bool,
    ) -> Option<(Parting, Option<Client>)> {
        if let State::Running(running) = self.state {
            self.state = running.report_stop(inferior, reason).ok()?;
        }
        loop {
            self.state = match self.state {
                State::Running(_) => return Some((Parting::Resumed, Some(self))),
                State::Disconnected(gone) if gone.get_reason() == DisconnectReason::Kill => {
                    // GDB waits for this answer, which `gdbstub` gives only in extended mode.
                    let _ = Write::write_all(self.input.get_mut(), b"$OK#9a");
                    return Some((Parting::Killed, None));
                }
                State::Disconnected(_) => return Some((Parting::Detached, None)),
                State::CtrlCInterrupt(stopped) => {
                    (stopped.interrupt_handled(inferior, None::<StopReason>)).ok()?
                }
                State::Idle(idle) => {
                    while self.input.buffer().is_empty()
                        && !is_readable(self.input.get_ref(), PATIENCE)
                    {
                        if gives_up() {
                            return Some((Parting::GaveUp, None));
                        }
                    }
                    let byte = match self.input.fill_buf() {
                        Err(error) if error.kind() == io::ErrorKind::Interrupted => {
                            self.state = idle.into();
                            continue;
                        }
                        bytes => *bytes.ok()?.first()?,
                    };
                    self.input.consume(1);
                    if std::mem::replace(&mut self.last_byte, byte) == b'$' {
                        inferior.lists_current_first = matches!(byte, b'?' | b'H');
                    }
                    idle.incoming_data(inferior, byte).ok()?
                }
            };
        }
    }
}
