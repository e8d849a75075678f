# Usage: ruby welcome.rb [EMAIL]. With an address it enqueues, and without one it consumes. It reads libpq's variables.
require "json"
require "pg"

def sign_up(db, email)
  db.transaction do
    db.exec_params("SELECT scheduler.enqueue('welcome', $1)", [{ email: email }.to_json])
    db.exec_params("INSERT INTO signups VALUES ($1)", [email])
  end
end

def consume_one(db)
  id, token, payload = db.exec("SELECT id, token, payload FROM scheduler.claim('welcome')").values.first
  return db.exec("CALL scheduler.wait('{welcome}')") unless id

  begin
    email = JSON.parse(payload).fetch("email")
    raise "not an email address" unless email.include?("@")
  rescue StandardError => e
    db.exec_params("SELECT scheduler.fail($1, $2, $3)", [id, token, e.full_message(highlight: false)])
  else
    db.exec_params("SELECT scheduler.ack($1, $2, $3)", [id, token, { sent_to: email }.to_json])
  end
end

db = PG.connect
ARGV.empty? ? loop { consume_one(db) } : sign_up(db, ARGV[0])
