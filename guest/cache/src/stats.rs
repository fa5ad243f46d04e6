//! Counters.

use core::fmt;

/// What a cache has done since it was made, and what it holds now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Requests for a block or page whose contents were cached, or already on their way.
    pub hits: u64,
    /// The other requests.
    pub misses: u64,
    /// Lookups answered by a CPU's list of recent buffers (`bh_lru`).
    pub recent_hits: u64,
    /// Sleeps of a task that found its block locked.
    pub busy_waits: u64,
    /// Clean pages given to another block.
    pub evictions: u64,
    /// Victims that had to be written first.
    pub dirty_victims: u64,
    /// Sleeps of a task that found every page in use.
    pub pool_waits: u64,
    /// Sleeps of a writer at the hard limit of dirty pages.
    pub throttle_waits: u64,
    /// Pages read ahead.
    pub read_ahead: u64,
    /// Those of them that were then asked for.
    pub read_ahead_used: u64,
    /// Read requests submitted for the pool.
    pub reads: u64,
    /// Write requests submitted for the pool.
    pub writes: u64,
    /// Requests submitted by direct I/O.
    pub direct_requests: u64,
    /// Flush requests submitted.
    pub flushes: u64,
    /// Reads and writes for the pool that failed.
    pub errors: u64,
    /// Pages whose write a flusher started.
    pub flusher_pages: u64,
    /// Flusher tasks added because all were busy.
    pub flushers_added: u64,
    /// Flusher tasks that ended because they were idle.
    pub flushers_retired: u64,
    /// Calls of [`write_super`](crate::SuperOperations::write_super).
    pub superblock_writes: u64,
    /// Pages that the pool has now, in use or not.
    pub pool_pages: usize,
    /// Pages in use now.
    pub cached_pages: usize,
    /// Pages that are dirty now.
    pub dirty_pages: usize,
    /// Flusher tasks that exist now.
    pub flushers: usize,
}

impl Stats {
    /// On one line, the counters that [`Display`](fmt::Display) leaves out.
    pub fn details(&self) -> impl fmt::Display {
        fmt::from_fn(|f| {
            write!(
                f,
                "{} bh_lru hits, {} dirty victims, {} pages by flushers, {} flushers added, \
                 {} retired, {} superblocks, {} direct, {} flushes; \
                 waits: {} busy, {} no victim, {} dirty limit",
                self.recent_hits,
                self.dirty_victims,
                self.flusher_pages,
                self.flushers_added,
                self.flushers_retired,
                self.superblock_writes,
                self.direct_requests,
                self.flushes,
                self.busy_waits,
                self.pool_waits,
                self.throttle_waits,
            )
        })
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} hits, {} misses, {} evictions, {} of {} read-ahead used, {} reads, {} writes",
            self.hits,
            self.misses,
            self.evictions,
            self.read_ahead_used,
            self.read_ahead,
            self.reads,
            self.writes,
        )?;
        match self.errors {
            0 => Ok(()),
            errors => write!(f, ", {errors} failed"),
        }
    }
}
