//! Links the binaries as flat Multiboot images.

fn main() {
    let script = concat!("-T", env!("CARGO_MANIFEST_DIR"), "/image.ld");
    for argument in [
        "-nostartfiles",
        "-nostdlib",
        "-static",
        "-Wl,--oformat=binary",
        script,
    ] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
    println!("cargo::rerun-if-changed=image.ld");
}
