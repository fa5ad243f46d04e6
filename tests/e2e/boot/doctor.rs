use super::sandbox_with;
use crate::support::Sandbox;

#[test]
#[ignore = "needs KVM and gcc"]
fn kvm_doctor_foretells_whether_a_32_bit_kernel_runs() {
    let doctor = Sandbox::new().headcrash("doctor").passes();
    let answer = |question| {
        let line = doctor
            .stdout
            .lines()
            .find(|line| line.starts_with(question));
        line.unwrap().ends_with(" yes")
    };
    assert!(answer("The built-in guest"));

    let sandbox = sandbox_with(&["multiboot.elf"]);
    let run = sandbox
        .headcrash("run --kernel multiboot.elf --append interrupts")
        .run();
    if answer("32-bit kernels") {
        run.has_status(0);
    } else {
        doctor.stdout_has("VT-x or AMD-V");
        run.has_status(4).stderr_has("this host's KVM is PVM");
    }
}
