//! Usage: DATABASE_URL=... cargo run -p pg_scheduler_example --bin producer ann@example.com

use postgres::{Client, NoTls};
use serde_json::json;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut db = Client::connect(&std::env::var("DATABASE_URL")?, NoTls)?;
    db.batch_execute("CREATE TABLE IF NOT EXISTS signups (email text PRIMARY KEY)")?;
    for email in std::env::args().skip(1) {
        // One transaction: the signup and its job are both stored, or neither is.
        let mut transaction = db.transaction()?;
        transaction.execute("SELECT scheduler.enqueue('welcome', $1)", &[&json!({ "email": email })])?;
        transaction.execute("INSERT INTO signups VALUES ($1)", &[&email])?;
        transaction.commit()?;
    }
    Ok(())
}
