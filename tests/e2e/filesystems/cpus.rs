//! The built-in guest on several CPUs, while the disk fails.

use super::image::Image;
use super::{add_crowd, sample};

/// Each can be survived.
const FAULTS: &str = "--fault icrc,op=write,every=11 --fault abrt,op=read,every=13 \
                      --fault delay,for=3ms,every=7 --fault spurious-irq,every=5";

fn copy_and_churn(backend: &str, machines: &[(u32, &str, &str)]) {
    let sandbox = sample(300 << 10);
    add_crowd(&sandbox, 20);
    for (cpus, bus, settings) in machines {
        let image = Image::ext2(&sandbox, 8, "");
        let run = |workload: &str| {
            let machine = format!("run --strict --backend {backend} --cpus {cpus} {FAULTS}");
            let run = sandbox.headcrash(&format!("{machine} --disk disk.img,bus={bus} --append"));
            let finished = run.arg(format!("{workload} {settings}")).passes();
            finished.never_says(" 0 retries").stdout_has("hits by CPU");
            finished.stdout
        };
        run("copy /src /dst");
        let console = run("churn ops=150");
        image.holds("/dst", "tree/src");
        image.check_churn(&console).passes();
    }
}

#[test]
#[ignore = "needs KVM and e2fsprogs"]
fn kvm_copy_and_churn_survive_faults_on_two_and_four_cpus() {
    let small = "cache=256K cache-min=64K";
    copy_and_churn("kvm", &[(2, "ahci", small), (4, "ahci", "irq=intx")]);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn hosted_copy_and_churn_survive_faults_on_several_cpus() {
    let machines = [
        (2, "ide", "profile=minios"),
        (4, "ahci", "cache=256K cache-min=64K"),
        (16, "ide", "profile=v6"),
    ];
    copy_and_churn("hosted", &machines);
}
