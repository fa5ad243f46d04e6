//! Fault rules, their parser, and the seeded decision for each command.
//!
//! A [`Rule`] says what goes wrong and with which commands. Each drive has an [`Injector`], which
//! it asks about every command. The answers depend only on the seed, the rules and that drive's
//! own sequence of commands.
//!
//! ```
//! use headcrash_faults::{Injector, Op, Rule};
//!
//! let rule: Rule = "unc,lba=1003".parse()?;
//! let mut injector = Injector::new(&[rule], 0, 0);
//!
//! let verdict = injector.decide(Op::Read, None, [1000..1008]);
//! assert_eq!(verdict.outcome.map(|firing| firing.lba), Some(1003));
//!
//! injector.written(1003..1004);
//! assert!(injector.decide(Op::Read, None, [1000..1008]).outcome.is_none());
//! # Ok::<(), headcrash_faults::ParseError>(())
//! ```

#![forbid(unsafe_code)]

mod check;
mod fill;
mod injector;
mod kind;
mod op;
mod parse;
mod plan;
mod rule;
mod sectors;
mod setting;

pub use check::{DiskShape, RuleError, check};
pub use fill::Fill;
pub use injector::{Firing, Injector, Verdict};
pub use kind::Kind;
pub use op::Op;
pub use parse::ParseError;
pub use plan::{Plan, PlanError};
pub use rule::Rule;
pub use setting::Keep;
