//! Names that FAT stores in a code page, or takes for one another.

use super::image::{IMAGE, Image};
use crate::support::Sandbox;

/// A FAT12 with the folders `/src` and `/old`. Each file is made in turn, and holds its own path.
fn image_with<'a>(sandbox: &'a Sandbox, paths: &[&str]) -> Image<'a> {
    std::fs::create_dir_all(sandbox.path("tree/src")).unwrap();
    let image = Image::fat(sandbox, 2, "");
    image.mtools("mmd").arg("::/old").passes();
    for path in paths {
        sandbox.write("file", path);
        let mcopy = image.mtools("mcopy").arg("file");
        mcopy.arg(format!("::{path}")).passes();
    }
    image
}

/// The names in a folder as mtools reads them, sorted.
fn names(image: &Image, folder: &str) -> Vec<String> {
    let listing = image.mtools("mdir").args(["-b", &format!("::{folder}")]);
    let listing = listing.passes().stdout.replace(&format!("::{folder}/"), "");
    let mut names = Vec::from_iter(listing.lines().map(String::from));
    names.sort();
    names
}

fn content(image: &Image, path: &str) -> String {
    let mtype = image.mtools("mtype").arg(format!("::{path}"));
    mtype.passes().stdout
}

fn positions(image: &[u8], bytes: &[u8]) -> Vec<u64> {
    let places = image.windows(bytes.len()).zip(0..);
    Vec::from_iter(places.filter(|it| it.0 == bytes).map(|it| it.1))
}

/// Makes a name that mtools would refuse, by changing the only place that has `old`.
fn patch(sandbox: &Sandbox, old: &[u8], new: &[u8]) {
    let [position] = positions(&sandbox.read(IMAGE), old)[..] else {
        panic!("{old:x?} is not there once");
    };
    sandbox.write_at(IMAGE, position, new);
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_name_that_looks_like_an_alias_is_copied_beside_the_long_name() {
    let sandbox = Sandbox::new();
    let paths = [
        "/src/first-file.txt",
        "/src/LONGFI~1.TXT",
        "/src/Longfi~2.txt",
        "/src/longfilename.txt",
    ];
    let image = image_with(&sandbox, &paths);
    // The long name takes the slots of the first file, and so comes before the others.
    let mdel = image.mtools("mdel");
    mdel.args(["::/src/first-file.txt", "::/src/longfilename.txt"])
        .passes();
    let mcopy = image.mtools("mcopy");
    mcopy.args(["file", "::/src/longfilename.txt"]).passes();
    for folder in ["/new", "/old", "/old"] {
        image.hosted(&format!("copy /src/. {folder}")).passes();
        image.is_clean();
        assert_eq!(names(&image, folder), names(&image, "/src"));
        for path in &paths[1..] {
            assert_eq!(content(&image, &path.replace("/src", folder)), *path);
        }
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn only_a_file_of_the_same_name_is_replaced() {
    let sandbox = Sandbox::new();
    let image = image_with(
        &sandbox,
        &[
            "/old/longfilename.txt",
            "/src/LONGFI~1.TXT",
            "/old/sır.text",
            "/old/README",
        ],
    );
    let mmd = image.mtools("mmd");
    mmd.args(["::/old/long directory", "::/LONGDI~1"]).passes();
    for (arguments, message) in [
        ("/src/. /old", "\"longfilename.txt\", which is another file"),
        ("/old/README /old/longfi~1.txt", "\"longfilename.txt\""),
        ("/LONGDI~1 /old", "\"long directory\""),
        ("/old/README /old/sir.text", "\"sır.text\""),
        ("/src/LONGFI~1.TXT /old/README.", "does not allow this name"),
        (
            "/src/LONGFI~1.TXT \"/old/README \"",
            "does not allow this name",
        ),
    ] {
        image.refuses(&format!("copy {arguments}"), message);
    }
    image.hosted("copy /src/LONGFI~1.TXT /old/readme").passes();
    assert_eq!(content(&image, "/old/README"), "/src/LONGFI~1.TXT");
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn two_names_of_the_source_never_become_one() {
    let sandbox = Sandbox::new();
    let utf16 = |text: &str| Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
    for twin in ["NAME", "name", "name."] {
        let image = image_with(&sandbox, &["/src/Name", "/src/Other"]);
        let padded = utf16(&format!("{twin}\0"));
        patch(&sandbox, &utf16("Other"), &padded[..10]);
        for folder in ["/new", "/old", "/old"] {
            let failed = image.hosted(&format!("copy /src/. {folder}")).exits(1);
            failed.stdout_has(&format!("to {folder}/{twin}: "));
            assert_eq!(content(&image, &format!("{folder}/Name")), "/src/Name");
        }
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn short_names_keep_their_bytes_in_any_code_page() {
    let sandbox = Sandbox::new();
    // Every byte, the stand-in for a first E5h, and Shift JIS, whose second bytes look like ASCII.
    let mut stored = Vec::from_iter((0x80..=0xFF).map(|byte| [b'A', byte]));
    stored.extend([[0x05, b'A'], [0x83, b'a'], [0x95, b'\\']]);
    let paths = Vec::from_iter((0..stored.len()).map(|it| format!("tree/src/{it:03}-.BIN")));
    for path in &paths {
        sandbox.write(path, path);
    }
    let image = image_with(&sandbox, &[]);
    let entry = |[first, second]: [u8; 2]| [&[first, second], &b"      BIN"[..]].concat();
    let before = sandbox.read(IMAGE);
    for (number, &name) in stored.iter().enumerate() {
        let position = positions(
            &before[..1 << 19],
            format!("{number:03}-    BIN").as_bytes(),
        )[0];
        sandbox.write_at(IMAGE, position, &entry(name));
    }
    for arguments in ["/new", "/old fat-cache=on", "/old"] {
        image.hosted(&format!("copy /src/. {arguments}")).passes();
    }
    for folder in ["/new", "/old"] {
        assert_eq!(names(&image, folder), names(&image, "/src"));
        assert_eq!(
            content(&image, &format!("{folder}/*")).len(),
            paths.concat().len()
        );
    }
    let after = sandbox.read(IMAGE);
    let entries = Vec::from_iter(after.chunks(32).map(|entry| &entry[..11]));
    for name in stored.into_iter().map(entry) {
        let count = entries.iter().filter(|it| **it == name).count();
        assert_eq!(count, 3, "{name:x?}");
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn the_short_names_of_mtools_are_copied_and_can_be_typed() {
    let sandbox = Sandbox::new();
    let image = image_with(&sandbox, &["/src/søn.txt", "/src/MÜLLER.txt", "/other"]);
    image.mtools("mmd").arg("::/src/æø").passes();
    image.hosted("copy /src/søn.txt /old").passes();
    assert_eq!(names(&image, "/old"), ["søn.txt"]);
    image.hosted("copy /src/søn.txt /src/æø/Søn.text").passes();
    for folder in ["/new", "/old", "/old"] {
        image.hosted(&format!("copy /src/. {folder}")).passes();
        assert_eq!(names(&image, folder), names(&image, "/src"));
        let inner = format!("{folder}/æø/Søn.text");
        assert_eq!(content(&image, &inner), "/src/søn.txt");
    }
    image.hosted("copy /other /old/søn.txt").passes();
    assert_eq!(names(&image, "/old"), names(&image, "/src"));
    assert_eq!(content(&image, "/old/søn.txt"), "/other");
    image.is_clean();
}
