// Usage: JDBC_URL=... java -cp postgresql.jar Welcome.java [EMAIL]. With an address it enqueues, and without one it consumes.
import java.sql.Connection;
import java.sql.DriverManager;
import java.sql.SQLException;

public class Welcome {
    static void run(Connection db, String sql, Object... values) throws SQLException {
        try (var statement = db.prepareStatement(sql)) {
            for (int i = 0; i < values.length; i++) statement.setObject(i + 1, values[i]);
            statement.execute();
        }
    }

    static void signUp(Connection db, String email) throws SQLException {
        db.setAutoCommit(false);
        run(db, "SELECT scheduler.enqueue('welcome', jsonb_build_object('email', ?))", email);
        run(db, "INSERT INTO signups VALUES (?)", email);
        db.commit();
    }

    static void consumeOne(Connection db) throws SQLException {
        try (var claim = db.prepareStatement("SELECT id, token, payload ->> 'email' FROM scheduler.claim('welcome')");
                var job = claim.executeQuery()) {
            if (!job.next()) {
                run(db, "CALL scheduler.wait('{welcome}')");
                return;
            }
            long id = job.getLong(1), token = job.getLong(2);
            String email = job.getString(3);
            if (email != null && email.contains("@")) {
                run(db, "SELECT scheduler.ack(?, ?, jsonb_build_object('sent_to', ?))", id, token, email);
            } else {
                run(db, "SELECT scheduler.fail(?, ?, ?)", id, token, "not an email address");
            }
        }
    }

    public static void main(String[] arguments) throws SQLException {
        try (var db = DriverManager.getConnection(System.getenv("JDBC_URL"))) {
            if (arguments.length > 0) signUp(db, arguments[0]);
            else while (true) consumeOne(db);
        }
    }
}
