//! A qcow2 file and its backing files. They are opened here, not by `imago`, to lock them, to keep
//! it from guessing their format, and to keep a header from naming any file of the host.

use std::io;
use std::path::{Path, PathBuf};

use imago::FormatAccess;
use imago::file::File;
use imago::qcow2::Qcow2;
use imago::raw::Raw;

use super::Header;
use crate::OpenError;
use crate::image::lock::LockedFile;
use crate::image::{Access, Format, format};

const MAX_BACKING_FILES: usize = 64;

/// Locked and checked files: the image, and then each backing file.
pub(super) struct Chain(Vec<(LockedFile, Format)>);

/// What a header says of its backing file.
struct Backing {
    path: PathBuf,
    format: Option<String>,
}

impl Chain {
    /// Writes nothing. Unless `is_trusted`, every backing file must be in the image's folder.
    pub(super) fn open(image: LockedFile, is_trusted: bool) -> Result<Chain, OpenError> {
        let top = image.path().to_owned();
        let mut layers = vec![(image, Format::Qcow2)];
        while let Some((file, Format::Qcow2)) = layers.last()
            && let Some(backing) = check(file)?
        {
            if layers.len() > MAX_BACKING_FILES {
                return Err(OpenError::Qcow2 {
                    path: top,
                    cause: format!(
                        "its backing files form a loop, or number more than {MAX_BACKING_FILES}"
                    ),
                });
            }
            if !is_trusted {
                require_in_folder_of(&top, &backing.path)?;
            }
            layers.push(open_backing(file.path(), &backing)?);
        }
        Ok(Chain(layers))
    }

    pub(super) fn paths(&self) -> Vec<PathBuf> {
        Vec::from_iter(self.0.iter().map(|(file, _)| file.path().to_owned()))
    }

    /// With [`Access::Write`], `imago` changes the header at once: it drops the image's bitmaps.
    pub(super) fn assemble(&self, access: Access) -> io::Result<FormatAccess<File>> {
        let mut below = None;
        for (depth, (file, format)) in self.0.iter().enumerate().rev() {
            below = Some(match format {
                Format::Raw => FormatAccess::new(Raw::open_image(storage(file)?, false)?),
                Format::Qcow2 => {
                    let writes = depth == 0 && access == Access::Write;
                    let mut layer = Qcow2::<File>::open_image(storage(file)?, writes)?;
                    layer.set_data_file(None);
                    layer.set_backing(below);
                    FormatAccess::new(layer)
                }
            });
        }
        Ok(below.expect("a chain starts with its image"))
    }
}

fn storage(file: &LockedFile) -> io::Result<File> {
    File::try_from(file.file().try_clone()?)
}

/// Refuses a qcow2 file that cannot be used. Returns its backing file, if it has one.
fn check(file: &LockedFile) -> Result<Option<Backing>, OpenError> {
    let path = file.path();
    let unusable = |cause: String| OpenError::Qcow2 {
        path: path.to_owned(),
        cause,
    };
    let header = Header::read(file.file()).map_err(OpenError::io(path))?;
    // `imago` would serve the ciphertext, and write plain text over it.
    if header.is_encrypted() {
        return Err(unusable("encryption is not supported".into()));
    }
    let layer = storage(file).and_then(|storage| Qcow2::<File>::open_image(storage, false));
    let layer = layer.map_err(|error| unusable(error.to_string()))?;
    if layer.requires_external_data_file() {
        let name = layer.implicit_external_data_file();
        let name = name.map(|name| format!(", {name:?},")).unwrap_or_default();
        return Err(unusable(format!(
            "its external data file{name} is not supported"
        )));
    }
    let is_complete = header.is_complete(file.file(), file.len());
    if !is_complete.map_err(|error| unusable(error.to_string()))? {
        return Err(OpenError::Truncated(path.to_owned()));
    }
    let format = layer.implicit_backing_format().map(String::as_str);
    let format = format.or_else(|| header.version_2_backing_format());
    Ok(layer.implicit_backing_file().map(|name| Backing {
        path: path.with_file_name(name),
        format: format.map(String::from),
    }))
}

/// Symbolic links are followed. A file that cannot be found is left for its opening to explain.
fn require_in_folder_of(image: &Path, backing: &Path) -> Result<(), OpenError> {
    let folder = image.with_file_name(".").canonicalize();
    let folder = folder.map_err(OpenError::io(image))?;
    match backing.canonicalize() {
        Ok(backing) if !backing.starts_with(folder) => Err(OpenError::BackingOutside {
            path: image.to_owned(),
            backing,
        }),
        Err(cause) if backing.exists() => Err(OpenError::io(backing)(cause)),
        _ => Ok(()),
    }
}

fn open_backing(overlay: &Path, backing: &Backing) -> Result<(LockedFile, Format), OpenError> {
    let refuse = |cause: &str| OpenError::Backing {
        path: overlay.to_owned(),
        backing: backing.path.clone(),
        cause: cause.to_owned(),
    };
    let explain = |error| match error {
        OpenError::Missing(_) => refuse("it does not exist"),
        OpenError::NotQcow2(_) => refuse("it has no qcow2 header"),
        OpenError::UnconfirmedQcow2(_) => {
            refuse("it has a qcow2 header, but its format is not recorded")
        }
        OpenError::Foreign { format, .. } => refuse(&format!("it is {format}")),
        other => other,
    };
    let stated = match backing.format.as_deref() {
        None => None,
        Some("raw" | "file") => Some(Format::Raw),
        Some("qcow2") => Some(Format::Qcow2),
        Some(other) => return Err(refuse(&format!("its format, {other:?}, is not supported"))),
    };
    let file = LockedFile::open(&backing.path, Access::Read).map_err(explain)?;
    let format = format::decide(&file, stated, true).map_err(explain)?;
    Ok((file, format))
}
