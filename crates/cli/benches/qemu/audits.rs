//! Whole audits, against their own clean runs.

use std::fs;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::Lab;
use crate::sweeps::{LINUX, build_linux, shell};

pub(crate) fn report(lab: &Lab, wanted: impl Fn(&str) -> bool + Copy) -> Result<()> {
    let [bios, linux, length] = [
        "Audit through SeaBIOS",
        "Audit of Linux in the rig",
        "Audit's plan",
    ];
    if [bios, linux, length].into_iter().any(wanted) {
        println!("\n| Work | Commands | Trials | Problems | Time | Clean run | Runs |");
        println!("| --- | --- | --- | --- | --- | --- | --- |");
    }
    if wanted(bios) {
        shell(lab, "$PROJECT/images/boot/build careful.iso", false)?;
        audit(
            lab,
            bios,
            "--cdrom careful.iso --disk size=1M,bus=ide",
            false,
        )?;
    }
    if wanted(linux) {
        build_linux(lab)?;
        audit(lab, linux, LINUX, true)?;
    }
    if wanted(length) {
        shell(lab, "$PROJECT/images/corpus/build", false)?;
        for words in ["ahci copy exit", "ahci copy exit ten-times"] {
            let options = format!("--kernel corpus.elf --disk corpus.img --append '{words}'");
            audit(lab, &format!("{length}: `{words}`"), &options, false)?;
        }
    }
    Ok(())
}

fn audit(lab: &Lab, name: &str, options: &str, in_rig: bool) -> Result<()> {
    let script = format!("\"$HEADCRASH\" audit {options} --report audit.json >&2 || test $? = 1");
    shell(lab, &script, in_rig)?;
    let report: Value = serde_json::from_slice(&fs::read(lab.folder().join("audit.json"))?)?;
    ensure!(report["complete"] == true, "{name} is not complete");
    let list = |key: &str| report[key].as_array().context("a list is missing");
    let trials: u64 = list("coverage")?
        .iter()
        .flat_map(|it| it["tried"].as_u64())
        .sum();
    let seconds = |of: &Value| {
        of["elapsed_ms"]
            .as_f64()
            .context("no time")
            .map(|it| it / 1e3)
    };
    let (time, clean) = (seconds(&report)?, seconds(&report["clean"])?);
    let (commands, problems) = (&report["clean"]["commands"], list("problems")?.len());
    println!(
        "| {name} | {commands} | {trials} | {problems} | {time:.1} s | {clean:.2} s | {:.1} |",
        time / clean
    );
    Ok(())
}
