//! Names the guest's code. No file is read until a name is wanted.

mod files;
mod helpers;
mod layout;
mod program;
mod unwind;

use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use headcrash_devices::Frame;

use crate::stack::Stack;
use files::Shape;
use program::Program;
use unwind::Unwinder;

/// The files that may name a guest's code. The first that fits the running code is used.
#[derive(Clone, Debug, Default)]
pub struct Symbols {
    files: Arc<Vec<(PathBuf, Role)>>,
    /// The first file that had names for an address, and other code there than the guest.
    stale: Arc<OnceLock<PathBuf>>,
    /// Set once names were wanted, and no file had any.
    were_missed: Arc<OnceLock<()>>,
    has_modules: Arc<OnceLock<bool>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Role {
    Named,
    Kernel,
    BootDrive,
}

impl Symbols {
    /// Adds an ELF file that the user has named. One that does not help is reported in a note.
    pub fn add_file(&mut self, path: impl Into<PathBuf>) {
        Arc::make_mut(&mut self.files).push((path.into(), Role::Named));
    }

    /// Adds a kernel, which need not be an ELF file.
    pub fn add_kernel(&mut self, path: impl Into<PathBuf>) {
        Arc::make_mut(&mut self.files).push((path.into(), Role::Kernel));
    }

    /// Adds an ISO or a raw disk image, to be searched for ELF files that it holds in one piece.
    pub fn add_boot_drive(&mut self, path: impl Into<PathBuf>) {
        Arc::make_mut(&mut self.files).push((path.into(), Role::BootDrive));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.files.is_empty()
    }

    /// Each with its file. A file is read when the iterator reaches it.
    fn programs(&self) -> impl Iterator<Item = (&Path, Role, Arc<Program>)> {
        self.files.iter().flat_map(|(path, role)| {
            let shape = match role {
                Role::Named | Role::Kernel => Shape::Elf,
                Role::BootDrive => Shape::Image,
            };
            let programs = files::programs(path, shape).into_iter();
            programs.map(|program| (path.as_path(), *role, program))
        })
    }

    /// Whether the user has named a Linux module. A stack then leads through several files.
    pub(crate) fn has_modules(&self) -> bool {
        let named = self.files.iter().filter(|(_, role)| *role == Role::Named);
        *self.has_modules.get_or_init(|| {
            named
                .into_iter()
                .any(|(path, _)| files::is_relocatable(path))
        })
    }

    /// The driver's innermost function first. It is empty if no file has the code that was running.
    pub(crate) fn backtrace(&self, stack: &Stack) -> Vec<Frame> {
        let mut frames = match self.has_modules() {
            true => self.name_each_call(stack),
            false => self.unwind(stack),
        };
        helpers::trim(&mut frames);
        frames
    }

    /// Each call is named by whichever file has its code. One that no file has is left out.
    fn name_each_call(&self, stack: &Stack) -> Vec<Frame> {
        // A return address lies just past its call.
        let callers = stack
            .callers
            .iter()
            .map(|(address, code)| (*address, code, 1));
        let places = [(stack.instruction, &stack.code, 0)]
            .into_iter()
            .chain(callers);
        let named = places.filter_map(|(address, code, past)| {
            self.programs().find_map(|(.., program)| {
                let linked = address
                    .wrapping_sub(program.slide(address, code)?)
                    .wrapping_sub(past);
                Some(program.frames(linked, address)).filter(|it| !it.is_empty())
            })
        });
        named.flatten().collect()
    }

    /// Follows the stack within the one file that has the running code.
    fn unwind(&self, stack: &Stack) -> Vec<Frame> {
        let mut programs = self.programs();
        let mut stale = None;
        let found = programs.find_map(|(path, role, program)| {
            let slide = program.slide(stack.instruction, &stack.code);
            if slide.is_none() && role == Role::Named && program.has_name(stack.instruction) {
                stale.get_or_insert(path);
            }
            let slide = slide.filter(|&it| program.has_name(stack.instruction.wrapping_sub(it)))?;
            Some((program, slide))
        });
        let Some((names, slide)) = found else {
            if let Some(path) = stale {
                self.stale.get_or_init(|| path.into());
            } else if stack.word_bytes > 2 && !self.programs().any(|(.., it)| it.has_names()) {
                self.were_missed.get_or_init(|| ());
            }
            return Vec::new();
        };
        // A file that holds only debug information leaves the code to the stripped kernel.
        let mut all = self.programs().map(|(.., program)| program);
        let code = match names.has_code() {
            true => None,
            false => all.find(|it| {
                it.has_code() && it.slide(stack.instruction, &stack.code) == Some(slide)
            }),
        };
        Unwinder::new(&names, code.as_ref().unwrap_or(&names), slide, stack).backtrace()
    }

    /// Why a place has had no name, if the user can mend that. It reads the files that they named.
    pub fn complaint(&self) -> Option<String> {
        if let Some(path) = self.stale.get() {
            let path = path.display();
            return Some(format!(
                "{path} has other code than the guest was running, so its names are not shown; \
                 is it from another build?"
            ));
        }
        let named = self.files.iter().filter(|(_, role)| *role == Role::Named);
        let has_names = |path| (files::programs(path, Shape::Elf).iter()).any(|it| it.has_names());
        match named.map(|(path, _)| path).find(|path| !has_names(path)) {
            Some(useless) => Some(format!(
                "{} has no symbols; name the kernel as it was linked, before any strip",
                useless.display()
            )),
            None => (self.were_missed.get()).map(|()| {
                "for function names and lines, give --symbols the kernel's ELF file".into()
            }),
        }
    }

    /// The first file that GDB could take names from.
    pub(crate) fn file_for_gdb(&self) -> Option<&Path> {
        let mut programs = self
            .programs()
            .take_while(|(_, role, _)| *role != Role::BootDrive);
        programs.find_map(|(path, _, program)| {
            (program.has_names() && !program.is_module).then_some(path)
        })
    }

    /// Whether the kernel is 64-bit code, if a file tells.
    pub(crate) fn is_64_bit(&self) -> Option<bool> {
        Some(self.programs().next()?.2.is_64_bit)
    }
}
