<?php
// Usage: php welcome.php [EMAIL]. With an address it enqueues, and without one it consumes. It reads libpq's variables.
declare(strict_types=1);

function signUp(PDO $db, string $email): void
{
    $db->beginTransaction();
    $db->prepare("SELECT scheduler.enqueue('welcome', ?)")->execute([json_encode(['email' => $email])]);
    $db->prepare('INSERT INTO signups VALUES (?)')->execute([$email]);
    $db->commit();
}

function consumeOne(PDO $db): void
{
    [$id, $token, $payload] = $db->query("SELECT id, token, payload FROM scheduler.claim('welcome')")->fetch() ?: null;
    if ($id === null) {
        $db->exec("CALL scheduler.wait('{welcome}')");
        return;
    }
    try {
        $email = json_decode($payload)->email;
        str_contains($email, '@') or throw new DomainException('not an email address');
    } catch (Throwable $error) {
        $db->prepare('SELECT scheduler.fail(?, ?, ?)')->execute([$id, $token, (string) $error]);
        return;
    }
    $db->prepare('SELECT scheduler.ack(?, ?, ?)')->execute([$id, $token, json_encode(['sent_to' => $email])]);
}

$db = new PDO('pgsql:');
if ($argc > 1) {
    signUp($db, $argv[1]);
}
while ($argc === 1) {
    consumeOne($db);
}
