# One worker of the history test. It prints a line for each outcome until the file "stop" appears.
# Usage: perl history.pl writer|locker|reader NAME
use strict;
use warnings;
use Fcntl qw(:flock);
use Time::HiRes qw(sleep);

my ($role, $name) = @ARGV;
$| = 1;

sub put {
    my ($mode, $path, $text) = @_;
    open my $file, $mode, "mnt/$path" or return 0;
    my $is_written = syswrite $file, "$text\n";
    return close($file) && $is_written;
}

sub get {
    open my $file, '<', "mnt/$_[0]" or die "$_[0]: $!";
    my $text = <$file> // die "$_[0] is empty: $!";
    chomp $text;
    return $text;
}

for (my $round = 1; !-e 'stop'; $round++) {
    if ($role eq 'writer') {
        print put('>', "keys/$name-$round", $round) ? 'key' : 'doubt', " $name-$round\n";
        print put('>>', 'notes.txt', "$name-$round") ? 'line' : 'doubt', " $name-$round\n";
        sleep 0.1;
    } elsif ($role eq 'locker') {
        open my $lock, '>>', 'mnt/counter.json.lock' or die "counter.json.lock: $!";
        if (flock $lock, LOCK_EX) {
            my $next = get('counter/n') + 1;
            sleep 0.02;
            print put('>', 'counter/n', $next) ? 'count' : 'doubt', " $next\n";
        }
        close $lock;
        sleep 0.03;
    } else {
        print 'saw ', get('counter/n'), ' ', -s 'mnt/notes.txt', "\n";
        sleep 0.03;
    }
}
