//! Where GDB connects, and when the guest waits for it.

use std::net::TcpListener;

use super::session;
use crate::Error;

/// A port for GDB. The guest stops whenever GDB connects, and the machine's clock with it.
#[derive(Debug)]
pub struct Gdb {
    /// When the guest stops unasked, and waits for GDB if it has not connected yet.
    pub stops: Vec<GdbStop>,
    pub(super) listener: TcpListener,
    pub(super) port: u16,
}

impl Gdb {
    /// Listens on 127.0.0.1. Port 0 takes any that is free.
    pub fn listen(port: u16) -> Result<Gdb, Error> {
        let failed = |cause| Error::GdbPort { port, cause };
        let listener = session::listen(port).map_err(failed)?;
        Ok(Gdb {
            stops: Vec::new(),
            port: listener.local_addr().map_err(failed)?.port(),
            listener,
        })
    }
}

/// A moment at which the guest stops for GDB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GdbStop {
    /// Before its first instruction.
    Start,
    /// At the instruction that issued a command which a fault strikes.
    Fault,
    /// At the instruction that made a mistake for the first time, unless that is only advice.
    Finding,
    /// The same for advice.
    Advice,
    /// When it has crashed, hung, or shown a text that fails the run. It cannot go on from there.
    Crash,
}
