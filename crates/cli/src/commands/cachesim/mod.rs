//! `headcrash cachesim`.

mod trace;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use headcrash_cache::{Cache, PAGE_SIZE, Policy, Settings, Stats, Writes};
use headcrash_rt::block::{BlockIo, DeviceId, Geometry, Request};
use headcrash_rt::{DmaBuffer, Executor};
use headcrash_runner::Status;
use headcrash_text::{self as text, counted};
use serde::Serialize;
use vm_memory::MmapRegion;

use self::trace::Trace;

const EXAMPLES: &str = "\
Examples:
  headcrash cachesim blocks.txt --blocks 1000
  headcrash cachesim blocks.txt.gz --blocks 1000 --policy lru --json";

/// Replay block numbers through the guest's cache
///
/// Each number is one `bread` of a 4 KiB block, with no read-ahead. Misses include each block's
/// first use.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A text file with one block number a line, plain or gzipped; - is standard input
    trace: PathBuf,

    /// The size of the cache, in blocks
    #[arg(long, value_name = "N", value_parser = parse_blocks)]
    blocks: NonZeroUsize,

    /// The replacement policy: default, lru, badness or two-list
    #[arg(long, value_name = "P", default_value = "default", value_parser = parse_policy)]
    policy: Policy,

    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    format: &'static str,
    version: u32,
    policy: &'static str,
    blocks: usize,
    distinct_blocks: usize,
    requests: u64,
    hits: u64,
    misses: u64,
    evictions: u64,
    miss_percent: f64,
}

fn parse_blocks(word: &str) -> Result<NonZeroUsize, &'static str> {
    let blocks = text::parse_number(word).and_then(|number| usize::try_from(number).ok());
    blocks
        .and_then(NonZeroUsize::new)
        .ok_or("expected a number of blocks, 1 or more")
}

fn parse_policy(word: &str) -> Result<Policy, text::UnknownWord> {
    text::choose("policy", word, Policy::ALL, Policy::name)
}

pub(crate) fn execute(args: Args) -> Result<Status> {
    let trace = Trace::read(&args.trace)?;
    let stats = replay(&trace, args.blocks.get(), args.policy)?;
    let requests = stats.hits + stats.misses;
    let report = Report {
        format: "headcrash-cachesim",
        version: 1,
        policy: args.policy.name(),
        blocks: args.blocks.get(),
        distinct_blocks: trace.distinct,
        requests,
        hits: stats.hits,
        misses: stats.misses,
        evictions: stats.evictions,
        miss_percent: 100.0 * stats.misses as f64 / requests as f64,
    };
    if args.json {
        outln!("{}", serde_json::to_string_pretty(&report)?)?;
    } else {
        outln!(
            "policy {}, {}: {} for {}, {}, {} ({:.2}%)",
            report.policy,
            counted(report.blocks, "block"),
            counted(requests, "request"),
            counted(trace.distinct, "distinct block"),
            counted(stats.hits, "hit"),
            counted(stats.misses, "miss"),
            report.miss_percent,
        )?;
    }
    Ok(Status::Passed)
}

fn replay(trace: &Trace, blocks: usize, policy: Policy) -> Result<Stats> {
    let settings = Settings {
        // A larger pool would never evict either.
        pages: blocks.min(trace.distinct),
        policy,
        writes: Writes::Delayed,
        ..Settings::default()
    };
    let mut executor = Executor::simulated(0);
    let cache = Cache::new(Arc::new(NullDisk), executor.runtime(), settings)
        .context("cannot simulate that many blocks")?;
    executor.block_on(async {
        for &block in &trace.requests {
            cache.bread(DeviceId(0), block.into()).await?;
        }
        Ok(cache.stats())
    })?
}

/// Completes each read at once and transfers nothing, so the pool never takes real memory.
struct NullDisk;

impl BlockIo for NullDisk {
    fn geometry(&self, _device: DeviceId) -> Option<Geometry> {
        Some(Geometry {
            sector_size: PAGE_SIZE as u32,
            sectors: 1 << u32::BITS,
        })
    }

    fn submit(&self, request: Request) {
        request.complete(Ok(()));
    }

    /// Unlike the heap, a mapping that reserves nothing may be larger than the host's memory.
    fn allocate(&self, len: usize) -> Option<DmaBuffer> {
        let mapping = MmapRegion::<()>::new(len).ok()?;
        let start = std::ptr::NonNull::new(mapping.as_ptr())?;
        // SAFETY: the mapping is `len` bytes of private, writable zeros, and the buffer owns it.
        Some(unsafe { DmaBuffer::from_raw_parts(start, len, None, mapping) })
    }
}
