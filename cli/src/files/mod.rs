//! `pg-scheduler apply`, `export` and `import-crontab`: schedules and queues as files.

mod crontab;
mod difference;
mod document;
mod import;
mod kind;
mod origin;
mod reconcile;
mod values;

pub use import::{Import, import};

use crate::database::Database;
use crate::input::Input;
use crate::output;
use anyhow::bail;
use kind::{Kind, Scope};
use reconcile::Source;
use std::path::PathBuf;

/// A queue, schedule or calendar as a file wants it.
struct Entry {
    table: &'static str,
    name: String,
    line: usize,
    arguments: Vec<Argument>,
}

struct Argument {
    name: String,
    /// As the server reads its type.
    value: String,
    line: usize,
}

#[derive(clap::Args)]
#[command(after_help = "Example of a file:
  [queues.emails]
  concurrency = 5

  [schedules.digest]
  schedule = \"0 9 * * MON-FRI\"
  queue = \"emails\"
  payload = { template = \"digest\" }")]
pub struct Apply {
    /// Tables [schedules.NAME] and [queues.NAME], whose keys are the SQL arguments. - is standard input
    #[arg(value_hint = clap::ValueHint::FilePath)]
    file: PathBuf,
    /// Show the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Remove what you created from a file of this name, and it no longer has. A queue in use stays
    #[arg(long)]
    prune: bool,
    /// The name to remember the file by [default: its own, without the folder]
    #[arg(long)]
    name: Option<String>,
}

pub async fn apply(database: &Database, options: Apply, as_json: bool) -> anyhow::Result<()> {
    let own_name = options.file.file_name().filter(|_| !is_stream(&options.file));
    let name = options.name.or(own_name.map(|name| name.to_string_lossy().into()));
    if options.prune && name.is_none() {
        bail!("--prune needs to know the file's name: add --name");
    }
    let input = Input::read(&options.file)?;
    let mut session = database.session().await?;
    let kinds = Kind::load_all(&mut session).await?;
    let entries = document::parse(&input, &kinds)?;
    let source = Source {
        input,
        name,
        prunes: options.prune,
        adopts: reconcile::Adopts::None,
        is_dry_run: options.dry_run,
    };
    reconcile::run(&mut session, &kinds, entries, &source, as_json).await
}

/// Whether the path stands for other content at each use.
fn is_stream(path: &std::path::Path) -> bool {
    path == "-" || path.starts_with("/dev/stdin") || !path.is_file()
}

pub async fn export(database: &Database, as_json: bool) -> anyhow::Result<()> {
    let mut session = database.session().await?;
    let (kinds, mut tables) = (Kind::load_all(&mut session).await?, Vec::new());
    session.run("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY").await?;
    for kind in &kinds {
        tables.push((kind.table, kind.read(&mut session, Scope::Own).await?));
    }
    session.run("COMMIT").await?;
    let mut all = tables.iter().flat_map(|(_, table)| table.values());
    if all.any(|stored| stored.owner.is_some() && stored.toml("command").or(stored.toml("flow")).is_some()) {
        output::note(
            "this has other roles' schedules: where apply creates one, its commands run as the role that applies it",
        );
    }
    output::print(&if as_json { document::as_json(&tables) } else { document::as_toml(&tables) })
}
