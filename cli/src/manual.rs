//! The manual page and the shells' completions, made from the same text as `--help`.

use clap::Command;
use clap_mangen::Man;

pub const EXIT_STATUS: &str = "The exit status is 0 on success, 1 if a job or a health check is not as it should be, and 2 after an error.";

pub fn completions(mut program: Command, shell: clap_complete::Shell) -> String {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut program, "pg-scheduler", &mut script);
    // For bash, clap_complete spells a program's hyphen in two ways, and then completes no verb's flags.
    String::from_utf8_lossy(&script).replace("pg__subcmd__scheduler", "pg__scheduler")
}

fn verbatim(text: &str) -> String {
    format!(".PP\n.nf\n{}\n.fi\n", text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq"))
}

/// One page, with a section for each verb.
pub fn page(program: Command) -> std::io::Result<String> {
    let (main, mut page) = (Man::new(program.clone()), Vec::new());
    main.render_title(&mut page)?;
    main.render_name_section(&mut page)?;
    main.render_synopsis_section(&mut page)?;
    main.render_options_section(&mut page)?;
    let mut page = String::from_utf8_lossy(&page).into_owned();
    for verb in program.get_subcommands() {
        let mut verb =
            verb.clone().bin_name(format!("pg-scheduler {}", verb.get_name())).disable_help_flag(true);
        let (man, mut section) = (Man::new(verb.clone()), Vec::new());
        man.render_description_section(&mut section)?;
        if verb.get_arguments().next().is_some() {
            man.render_options_section(&mut section)?;
        }
        let usage = verb.render_usage().to_string().replace("Usage: ", "");
        page += &format!(".SH {}\n{}", verb.get_name().to_uppercase(), verbatim(&usage));
        for line in String::from_utf8_lossy(&section).lines() {
            match line {
                ".SH DESCRIPTION" => page += ".PP\n",
                _ if line.starts_with(".SH") => {}
                _ => page += &format!("{line}\n"),
            }
        }
        page.extend(verb.get_after_help().map(|examples| verbatim(&examples.to_string())));
    }
    Ok(format!(
        "{page}.SH \"EXIT STATUS\"\n{EXIT_STATUS}\n.SH \"SEE ALSO\"\n.BR psql (1),\n.BR crontab (5)\n"
    ))
}
