from django.db import migrations
from pgscheduler.django.operations import InstallScheduler


class Migration(migrations.Migration):
    operations = (
        InstallScheduler(grant_to=["pg_read_all_settings"]),
        migrations.RunSQL("CREATE TABLE effects (attempt int)", "DROP TABLE effects"),
    )
