//! What is particular to FAT.

use super::image::{IMAGE, Image};
use super::{add_crowd, sample};

const ROUTES: [&str; 2] = ["fat-cache=off", "fat-cache=on"];

#[test]
#[ignore = "needs dosfstools and mtools"]
fn every_width_sector_and_cluster_size_works() {
    let sandbox = sample(200_000);
    add_crowd(&sandbox, 100);
    sandbox.write("tree/src/Grüße, 世界.txt", "text");
    for (mebibytes, options) in [
        (2, "-F 12"),
        (16, "-F 16"),
        (34, "-F 32 -f 1"),
        (300, "-F 32 -s 8"),
        (300, "-F 32 -S 4096 -s 1"),
    ] {
        for route in ROUTES {
            let image = Image::fat(&sandbox, mebibytes, options);
            image.hosted(&format!("copy /SRC /Copy {route}")).passes();
            image.holds("/Copy", "tree/src");
        }
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn only_the_setting_puts_the_cache_under_it() {
    let sandbox = sample(200_000);
    let image = Image::fat(&sandbox, 34, "-F 32");
    let idle = "cache: 0 hits";
    image.hosted("copy /src /one").passes().stdout_has(idle);
    let cached = image.hosted("copy /src /two fat-cache=on").passes();
    cached.never_says(idle);
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_file_keeps_its_time_and_read_only_flag() {
    let sandbox = sample(10);
    let image = Image::fat(&sandbox, 34, "-F 32");
    image.mtools("mattrib").words("+r ::/src/large").passes();
    image.hosted("copy /src /dst").passes();
    let describe = |program, folder| {
        let tool = image.mtools(program).arg(format!("::/{folder}/large"));
        let text = tool.passes().stdout.replace(folder, "");
        let line = text.lines().find(|line| line.contains("large"));
        line.unwrap().to_owned()
    };
    for program in ["mattrib", "mdir"] {
        assert_eq!(describe(program, "dst"), describe(program, "src"));
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_forbidden_name_and_churn_are_refused() {
    let sandbox = sample(10);
    let image = Image::fat(&sandbox, 2, "");
    image.refuses("copy /src /a:b", "FAT does not allow this name");
    image.refuses("churn", "churn needs ext2");
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_damaged_table_is_an_error() {
    let sandbox = sample(200_000);
    // Clusters that lead to themselves, to nothing, and past the end.
    for next in [|cluster| cluster, |_| 0, |_| 0x0FFF_FF00] as [fn(u32) -> u32; 3] {
        let image = Image::fat(&sandbox, 34, "-F 32 -R 32 -f 1");
        let entries: Vec<u8> = (3..400).map(next).flat_map(u32::to_le_bytes).collect();
        sandbox.write_at(IMAGE, 32 * 512 + 3 * 4, &entries);
        let copy = image.hosted("copy /src/large /copy").exits(1);
        copy.stdout_has("the file system is damaged");
    }
}

#[test]
#[ignore = "needs dosfstools and mtools"]
fn a_volume_that_is_marked_dirty_is_not_written_until_it_is_checked() {
    let sandbox = sample(10);
    for (mebibytes, width, state, clean_bit) in [
        (2, 12, 0x25, None),
        (16, 16, 0x25, Some((3, 0x80))),
        (34, 32, 0x41, Some((7, 0x08))),
    ] {
        let image = Image::fat(&sandbox, mebibytes, &format!("-F {width}"));
        let field = |at| {
            let bytes = sandbox.read_at(IMAGE, at, 2);
            512 * u64::from(u16::from_le_bytes([bytes[0], bytes[1]]))
        };
        let (first, size) = (field(14), field(if width == 32 { 36 } else { 22 }));
        let mut marks = vec![vec![(state, 1)]];
        if let Some((offset, bit)) = clean_bit {
            let tables = [first, first + size].map(|table| (table + offset, bit));
            marks.extend([tables.to_vec(), vec![tables[0]], vec![tables[1]]]);
        }
        for (mark, route) in marks.into_iter().zip(ROUTES.iter().cycle()) {
            for (position, bit) in mark {
                let byte = sandbox.read_at(IMAGE, position, 1)[0];
                sandbox.write_at(IMAGE, position, &[byte ^ bit]);
            }
            let copy = format!("copy /src/. /dst {route}");
            image.refuses(&copy, "not unmounted cleanly");
            let fsck = sandbox.tool("fsck.fat", "dosfstools");
            fsck.args(["-a", IMAGE]).exits(1);
            image.hosted(&copy).passes();
        }
        image.holds("/dst", "tree/src");
    }
}
