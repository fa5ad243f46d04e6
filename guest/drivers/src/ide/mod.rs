//! Interrupt-driven PIO on a PCI IDE controller in compatibility or native mode.

mod channel;
pub(crate) mod wiring;

use alloc::format;
use alloc::string::String;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::time::Duration;

use headcrash_ata::identify::Identify;
use headcrash_ata::{PAGE_BYTES, TaskFile, opcode};
use headcrash_rt::block::{IoError, Op};
use headcrash_rt::{DmaBuffer, Listener, Machine, Mutex};

use self::channel::{Channel, Data, Exchange, Unit};
use self::wiring::Wiring;
use crate::ata::Identity;
use crate::probe::IDENTIFY_TRIES;
use crate::{Command, Drive, DriveInfo, Finished, ProbeError, Settings, pci};

/// What a 28-bit command can move. It also bounds how long the other drive waits for the channel.
const MAX_BYTES: usize = 256 * 512;

const READ: [u8; 2] = [opcode::READ_SECTORS, opcode::READ_SECTORS_EXT];
const WRITE: [u8; 2] = [opcode::WRITE_SECTORS, opcode::WRITE_SECTORS_EXT];
const READ_MULTIPLE: [u8; 2] = [opcode::READ_MULTIPLE, opcode::READ_MULTIPLE_EXT];
const WRITE_MULTIPLE: [u8; 2] = [opcode::WRITE_MULTIPLE, opcode::WRITE_MULTIPLE_EXT];

pub(crate) struct IdeDrive {
    pub(crate) identity: Identity,
    info: DriveInfo,
    channel: Arc<Mutex<Channel>>,
    socket: Socket,
    /// The sectors in a block of the MULTIPLE commands, if the drive took that setting.
    multiple: Option<u8>,
    /// The channel's count of resets when the drive was last identified.
    identified_at: u64,
    /// The count when it was last given its settings.
    configured_at: Option<u64>,
}

/// A place on a channel, whichever drive is in it.
struct Socket {
    unit: Unit,
    settings: Settings,
    /// The drive has been waited for once, in vain.
    abandoned: bool,
}

pub(crate) async fn probe(
    machine: &Machine,
    function: pci::Function<'_>,
    settings: &Settings,
) -> Result<Vec<IdeDrive>, ProbeError> {
    function.enable(pci::IO_SPACE);
    let mut drives = Vec::new();
    for (number, name) in [(0, "primary"), (1, "secondary")] {
        let Some(wiring) = Wiring::of(&function, number) else {
            continue;
        };
        let shared = Arc::new(Mutex::new(Channel::new(machine.clone(), wiring)));
        for (unit, unit_name) in [(Unit::Master, "master"), (Unit::Slave, "slave")] {
            let mut channel = shared.lock().await;
            let mut socket = Socket {
                unit,
                settings: *settings,
                abandoned: false,
            };
            let place = format!("IDE {name} {unit_name}");
            let found = socket.probe(&mut channel).await;
            if let Some(identity) = found.map_err(|error| ProbeError::new(&place, error))? {
                drives.push(IdeDrive {
                    info: describe(place, &identity),
                    identity,
                    channel: shared.clone(),
                    socket,
                    multiple: None,
                    identified_at: channel.resets,
                    configured_at: None,
                });
            }
        }
    }
    Ok(drives)
}

fn describe(place: String, identity: &Identity) -> DriveInfo {
    DriveInfo {
        place,
        mode: format!("PIO, LBA{}", if identity.lba48 { 48 } else { 28 }),
        geometry: identity.geometry,
        depth: 1,
        max_bytes: MAX_BYTES,
        max_buffers: usize::MAX,
        uses_dma: false,
    }
}

impl Socket {
    async fn probe(&mut self, channel: &mut Channel) -> Result<Option<Identity>, IoError> {
        if !channel.is_present(self.unit, Duration::ZERO).await {
            return Ok(None);
        }
        let mut tries = 1..IDENTIFY_TRIES;
        loop {
            let error = match self.identify(channel).await {
                Ok(data) => return Ok(Some(Identity::new(&data, &self.settings))),
                Err(error) => error,
            };
            if error == IoError::Aborted && !self.is_disk(channel).await? {
                return Ok(None);
            }
            tries.next().ok_or(error)?;
            self.recover(channel).await?;
        }
    }

    /// An optical drive aborts IDENTIFY, and so may a slave on behalf of a missing master.
    async fn is_disk(&self, channel: &mut Channel) -> Result<bool, IoError> {
        if !channel.has_disk_signature() {
            return Ok(false);
        }
        channel.reset().await?;
        Ok(channel.is_present(self.unit, Duration::ZERO).await && channel.has_disk_signature())
    }

    /// Resets the channel if it needs that, and waits for the drive if it is gone.
    async fn recover(&mut self, channel: &mut Channel) -> Result<(), IoError> {
        if channel.needs_reset {
            channel.reset().await?;
        }
        let limit = match self.abandoned {
            false => self.settings.unplug_wait,
            true => Duration::ZERO,
        };
        self.abandoned = !channel.is_present(self.unit, limit).await;
        (!self.abandoned).then_some(()).ok_or(IoError::NoDevice)
    }

    async fn identify(&self, channel: &mut Channel) -> Result<Identify, IoError> {
        let mut page = [DmaBuffer::on_heap(PAGE_BYTES)];
        let exchange = self.exchange(opcode::IDENTIFY_DEVICE, TaskFile::default());
        channel.run(&exchange, Data::In(&mut page)).await?;
        Ok(Identify(core::array::from_fn(|index| page[0][index])))
    }

    /// Returns the setting, or `None` if the drive refuses it.
    async fn set_multiple(&self, channel: &mut Channel, count: u8) -> Result<Option<u8>, IoError> {
        if count < 2 {
            return Ok(None);
        }
        let registers = TaskFile {
            count: count.into(),
            ..TaskFile::default()
        };
        let exchange = self.exchange(opcode::SET_MULTIPLE_MODE, registers);
        match channel.run(&exchange, Data::None).await {
            Ok(()) => Ok(Some(count)),
            Err(IoError::Aborted) if !channel.needs_reset => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn exchange(&self, opcode: u8, registers: TaskFile) -> Exchange {
        Exchange {
            unit: self.unit,
            opcode,
            registers,
            lba48: false,
            block_bytes: PAGE_BYTES,
            timeout: self.settings.timeout,
        }
    }
}

impl IdeDrive {
    async fn execute(&mut self, command: &mut Command) -> Result<(), IoError> {
        let shared = self.channel.clone();
        let mut channel = shared.lock().await;
        if channel.needs_reset || self.configured_at != Some(channel.resets) {
            self.configure(&mut channel).await?;
        }
        let (opcode, registers) = match (command.op, self.multiple) {
            (Op::Read, None) => self.identity.transfer(READ, command),
            (Op::Read, Some(_)) => self.identity.transfer(READ_MULTIPLE, command),
            (Op::Write, None) => self.identity.transfer(WRITE, command),
            (Op::Write, Some(_)) => self.identity.transfer(WRITE_MULTIPLE, command),
            (Op::Flush, _) => self.identity.flush(),
        };
        let sector_size = self.identity.geometry.sector_size as usize;
        let exchange = Exchange {
            lba48: self.identity.lba48,
            block_bytes: usize::from(self.multiple.unwrap_or(1)) * sector_size,
            timeout: command.timeout,
            ..self.socket.exchange(opcode, registers)
        };
        let data = match command.op {
            Op::Read => Data::In(&mut command.buffers),
            Op::Write => Data::Out(&command.buffers),
            Op::Flush => Data::None,
        };
        channel.run(&exchange, data).await
    }

    async fn configure(&mut self, channel: &mut Channel) -> Result<(), IoError> {
        self.socket.recover(channel).await?;
        if self.identified_at != channel.resets {
            let data = self.socket.identify(channel).await?;
            self.identity.confirm(&data, &self.socket.settings)?;
            self.identified_at = channel.resets;
        }
        let most = self.identity.max_multiple;
        self.multiple = self.socket.set_multiple(channel, most).await?;
        self.configured_at = Some(channel.resets);
        Ok(())
    }
}

impl Drive for IdeDrive {
    fn info(&self) -> &DriveInfo {
        &self.info
    }

    async fn advance(
        &mut self,
        new: &mut Vec<Command>,
        finished: &mut Vec<Finished>,
        _more_work: Listener<'_>,
    ) {
        for mut command in new.drain(..) {
            let result = self.execute(&mut command).await;
            finished.push((command, result.into()));
        }
    }
}
