// Usage: go run welcome.go [EMAIL]. With an address it enqueues, and without one it consumes. It reads libpq's variables.
package main

import (
	"database/sql"
	"encoding/json"
	"log"
	"os"
	"strings"

	_ "github.com/lib/pq"
)

type welcome struct {
	Email string `json:"email"`
}

func signUp(db *sql.DB, email string) error {
	payload, _ := json.Marshal(welcome{email})
	tx, err := db.Begin()
	if err != nil {
		return err
	}
	defer tx.Rollback()
	if _, err = tx.Exec("SELECT scheduler.enqueue('welcome', $1)", string(payload)); err != nil {
		return err
	}
	if _, err = tx.Exec("INSERT INTO signups VALUES ($1)", email); err != nil {
		return err
	}
	return tx.Commit()
}

func consumeOne(db *sql.DB) error {
	var id, token int64
	var payload []byte
	err := db.QueryRow("SELECT id, token, payload FROM scheduler.claim('welcome')").Scan(&id, &token, &payload)
	var job welcome
	switch {
	case err == sql.ErrNoRows:
		_, err = db.Exec("CALL scheduler.wait('{welcome}')")
	case err != nil:
	case json.Unmarshal(payload, &job) != nil || !strings.Contains(job.Email, "@"):
		_, err = db.Exec("SELECT scheduler.fail($1, $2, $3)", id, token, "not an email address")
	default:
		result, _ := json.Marshal(map[string]string{"sent_to": job.Email})
		_, err = db.Exec("SELECT scheduler.ack($1, $2, $3)", id, token, string(result))
	}
	return err
}

func main() {
	db, err := sql.Open("postgres", "")
	if err == nil && len(os.Args) > 1 {
		err = signUp(db, os.Args[1])
	}
	for err == nil && len(os.Args) == 1 {
		err = consumeOne(db)
	}
	if err != nil {
		log.Fatal(err)
	}
}
