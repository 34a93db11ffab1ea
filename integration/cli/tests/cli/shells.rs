//! What the command says of itself: its version, and its completions.

use std::process::Command;

use crate::harness::Desk;

const SHELLS: [&str; 5] = ["bash", "elvish", "fish", "powershell", "zsh"];

#[test]
fn the_version_is_the_crates() {
    assert_eq!(Desk::new().ok("--version"), format!("hopbound {}\n", env!("CARGO_PKG_VERSION")));
}

#[test]
fn bash_completes_commands_flags_and_values() {
    // Calls whichever function the script has registered, as bash does at a tab.
    const TAB: &str = r#"
        source "$0"
        [[ $(complete -p hopbound) =~ -F\ ([^ ]+) ]] || exit 1
        COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
        "${BASH_REMATCH[1]}" hopbound "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        printf %s "${COMPREPLY[*]}""#;
    let desk = Desk::new();
    desk.write("script", desk.ok("completions bash"));
    for (typed, offered) in [
        ("hopbound res", "reshard restore"),
        ("hopbound generate snb --per", "--persons"),
        ("hopbound plan social --algorithm gr", "greedy"),
    ] {
        let mut bash = Command::new("bash");
        bash.args(["-c", TAB]).arg(desk.path("script")).args(typed.split(' '));
        let output = bash.output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout), offered, "{typed}: {output:?}");
    }
}

#[test]
fn each_shell_has_completions() {
    let desk = Desk::new();
    for shell in SHELLS {
        assert!(desk.ok(&format!("completions {shell}")).contains("whole-vertex"), "{shell}");
    }
    desk.fails("completions csh", 2, &SHELLS.join(", "));
}

#[test]
fn completions_end_quietly_at_a_closed_pipe() {
    for shell in SHELLS {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let output = Desk::new().command(&format!("completions {shell}")).stdout(writer).output();
        let output = output.unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{shell}: {output:?}");
    }
}
